"""Damage the sample files at random. A reader must give finite numbers or name the file.

For a longer run than the tests make: python -m support.fuzz SECONDS FORMAT..., in tests/.
"""

import logging
import random
import re
import resource
import sys
import tempfile
import time
import traceback
import warnings
from itertools import count
from pathlib import Path

import numpy as np

from apserver import InputError
from apserver.formats.structure import read_frames
from apserver.models.ace.tables import build_tables
from apserver.models.eam.model import Eam
from apserver.setup.config import read_config
from apserver.workflows.apip.convert import convert
from support.samples import READERS, STRUCTURES, write_samples

FORMATS = (*READERS, "apip")
WORDS = [
    *b"0 1 -1 2 3 1.0 0.5 -0.0 1e308 -1e308 1e-320 1e999 nan inf 1,5 1D-3 999999999".split(),
    *b"99999999999999999999 x Cu X N No T # [ ] { } [] {} : , = \" ' & *a &a $ ${x} $( <".split(),
    *(b"", b"\0", b"\xff", b"\n", b"\t", "²".encode(), b"9" * 5000, b"[" * 3000, b"- ", b"!!x"),
]


def damaged(content, chance):
    for _ in range(chance.choice((1, 1, 2, 4))):
        pattern = chance.choice((rb"\n", rb"([\w.+-]+)", rb"([\w.+-]+)", rb"(\S+)", rb"(\W)"))
        parts = re.split(pattern, content)
        # Headers are short, and hold most of a format's rules.
        k = int(len(parts) * chance.random() ** chance.choice((1, 3)))
        if pattern != rb"\n":
            k = min(k | 1, len(parts) - 1)
        action = chance.randrange(8)
        if action == 0:
            parts = parts[: k + 1]
        elif action == 1:
            parts[k] = b""
        elif action == 2:
            parts.insert(k, parts[k])
        elif action == 3:
            parts[k] = chance.choice(parts)
        else:
            parts[k] = chance.choice(WORDS)
        content = (b"\n" if pattern == rb"\n" else b"").join(parts)
    return content


def check(name, folder, chance):
    """Read one damaged file. Say if it was accepted."""
    path, output = folder / "damaged", folder / "converted.toml"
    path.write_bytes(damaged((folder / name).read_bytes(), chance))
    try:
        if name == "apip":
            for old in folder.glob("converted*"):
                old.unlink()
            convert(path, output, {})
        else:
            _use(name, READERS[name](path), path)
    except InputError as error:
        assert str(path) in str(error) or name == "apip"
        assert len(str(error)) < 12_000
        return False
    if name == "apip":
        read_config(output)
    return True


def _use(name, result, path):
    if name in STRUCTURES:
        assert np.isfinite(result.positions).all() and np.isfinite(result.cell).all()
        assert result.positions.shape == (len(result.species), 3)
        first = next(read_frames(path))
        assert (first.positions == result.positions).all()
        assert (first.numbers == result.numbers).all()
    elif name in ("yace", "ace"):
        build_tables(result, [0])
    elif name != "toml":
        Eam(result, list(range(len(result.elements))))


def _run(name, seconds, folder):
    start, accepted, failures = time.process_time(), 0, set()
    for seed in count(1000):
        if (before := time.process_time()) - start > seconds:
            print(f"{name}: {seed - 1000} files, {accepted} accepted, {len(failures)} faults")
            return len(failures)
        try:
            accepted += check(name, folder, random.Random(seed))
            assert time.process_time() - before < 5, "slow"
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            if (place.filename, place.lineno) not in failures:
                failures.add((place.filename, place.lineno))
                print(f"{name}, seed {seed}:", traceback.format_exc(-3)[-900:])


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
    warnings.simplefilter("error")
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch:
        samples = write_samples(Path(scratch))
        sys.exit(sum(_run(name, float(sys.argv[1]), samples) for name in sys.argv[2:] or FORMATS))
