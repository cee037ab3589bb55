"""The keys of [precise] that say how a model is evaluated."""

import re
from collections.abc import Iterator

import msgspec

NETWORKS = {"sevennet": "SevenNet", "mace": "MACE", "metatomic": "metatomic"}  # by backend
BACKENDS = ("numba", "pyace", *NETWORKS)


class ModelOptions(msgspec.Struct, kw_only=True):
    """The keys of [precise] that say how a model is evaluated."""

    backend: str | None = None  # by default, whichever the name or the file calls for
    device: str = "cpu"
    dtype: str = "float64"
    head: str | None = None  # of a network that was trained on several sets of data
    memory: float = 2.0  # GB for the arrays of one job

    def changed(self) -> dict[str, str | float]:
        """Return the keys that only networks have, where they are not at their defaults."""
        usual = msgspec.structs.asdict(ModelOptions(backend=self.backend))
        return {key: getattr(self, key) for key in usual if getattr(self, key) != usual[key]}


def names_a_class(name: str | None) -> bool:
    return bool(re.fullmatch(r".+\.py:\w+", name or ""))


def option_problems(options: ModelOptions, prefix: str) -> Iterator[str]:
    if options.backend not in (None, *BACKENDS) and not names_a_class(options.backend):
        choices = ", ".join(f'"{backend}"' for backend in BACKENDS)
        yield f'{prefix}backend is {options.backend!r}. Choose {choices} or "FILE.py:CLASS".'
    if not re.fullmatch(r"cpu|cuda(:[0-9]{1,3})?", options.device):
        yield f'{prefix}device is {options.device!r}. Choose "cpu", "cuda" or one GPU, as "cuda:0".'
    if options.dtype not in ("float64", "float32"):
        yield f'{prefix}dtype is {options.dtype!r}. Choose "float64" or "float32".'
    if not 0 < options.memory <= 1e4:
        yield f"{prefix}memory is {options.memory}. Give it in GB, above 0 and up to 10000."
