"""Import the optional python-ace, or say how to get it."""

import logging
import warnings
from typing import Any

from apserver.errors import InputError


def import_pyace(needed_for: str) -> Any:
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import pyace
    except ImportError:
        pyace = None
    finally:
        root.handlers[:] = handlers  # pyace configures the whole program's logging
        root.setLevel(level)
    if not hasattr(pyace, "ACECTildeBasisSet"):
        raise InputError(
            f"{needed_for} needs python-ace, which is for academic use only. Install it with "
            "pip install 'python-ace>=0.4.0rc1' (the package named pyace is another program), "
            "or use a .yace file with the default backend."
        )
    return pyace
