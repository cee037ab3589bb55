"""The kinds of model, and which of them a file holds."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from apserver.errors import InputError
from apserver.formats.text import find_potential, read_text
from apserver.models.ace.model import AceModel
from apserver.models.ace.reader import looks_like_ace
from apserver.models.contract import Model
from apserver.models.eam.model import EamModel
from apserver.models.eam.reader import looks_like_eam
from apserver.models.foreign import check_kind
from apserver.models.nep.model import NepModel
from apserver.models.nep.records import looks_like_nep
from apserver.models.networks.source import backend_of, find_source
from apserver.models.options import NETWORKS, ModelOptions, option_problems
from apserver.models.triplets.file import looks_like_triplets
from apserver.models.triplets.model import TripletsModel

Role = Literal["fast", "precise"]


class ModelKind(NamedTuple):
    """A kind of model: how to recognise its files, and how to read them."""

    recognises: Callable[[str], bool]  # by a file's text
    read: Callable[[Sequence[Path], Sequence[str]], Model]  # from the paths and their texts
    usual_role: Role | None = None  # there it also gets unknown files, and says what is wrong


KINDS = (
    ModelKind(looks_like_nep, NepModel),
    ModelKind(looks_like_triplets, TripletsModel),
    ModelKind(looks_like_ace, AceModel, "precise"),
    ModelKind(looks_like_eam, EamModel, "fast"),
)


def find_model(
    name: str, beside: Path, field: str, role: Role = "precise", options: ModelOptions | None = None
) -> Model:
    """Return the model of a file, a published name or FILE.py:CLASS.

    Files lie relative to the folder of `beside`. Messages name that file, and `field`.
    """
    options = options or ModelOptions()
    for problem in option_problems(options, f"{role}."):
        raise InputError(problem)
    if role == "precise" and (source := find_source(name, beside, field, options)):
        from apserver.models.networks.model import NetworkModel

        return NetworkModel(source)
    model = read_model([find_potential(name, beside, field)], role, options.backend or "numba")
    for key, value in options.changed().items():
        named, what = (f"--{key}", "option") if field[:2] == "--" else (f"{role}.{key}", "key")
        raise InputError(
            f"{beside}: {named} is {value!r}, but that is a key for networks, and "
            f"{model.path} is {model.described}. Remove the {what}."
        )
    return model


def read_model(paths: Sequence[Path], role: Role, backend: str = "numba") -> Model:
    """Only funcfl files come several at a time."""
    if held := backend_of(paths[0]):
        if role == "fast":
            raise InputError(
                f"{paths[0]} holds a {NETWORKS[held]} network, which can only be the precise "
                "model (are the files of [fast] and [precise] swapped?)"
            )
        if backend == "pyace":
            raise _no_ace(role, backend, paths[0])
        return find_model(str(paths[0].absolute()), paths[0], f"{role}.file")
    texts = [read_text(path) for path in paths]
    for path, text in zip(paths, texts, strict=True):
        check_kind(path, text, any(kind.recognises(text) for kind in KINDS))
    usual = next(kind for kind in KINDS if kind.usual_role == role)
    kind = next((kind for kind in KINDS if kind.recognises(texts[0])), usual)
    for path, text in zip(paths, texts, strict=True) if len(paths) > 1 else ():
        if next((each for each in KINDS if each.recognises(text)), usual).read is not EamModel:
            raise InputError(
                f"{path} is no EAM file, and only funcfl files can be mixed. "
                f"Give {role}.file as one file that covers every element."
            )
    if backend == "numba":
        return kind.read(paths, texts)
    if kind.read is not AceModel:
        raise _no_ace(role, backend, paths[0])
    return AceModel(paths, texts, through_pyace=True)


def _no_ace(role: Role, backend: str, path: Path) -> InputError:
    return InputError(
        f'{role}.backend is "{backend}", but {path} is no ACE potential. Remove the key.'
    )


def check_roles(fast: Model, precise: Model) -> None:
    if precise.is_cheap and not fast.is_cheap:
        raise InputError(
            f"{fast.path} is the fast model, but this is {fast.described}, and the precise "
            f"one, {precise.path}, is a cheap {precise.kind} model (are the files of [fast] and "
            "[precise] swapped?)"
        )
