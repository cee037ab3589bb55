"""A loaded network: what each backend provides."""

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import numpy as np

from apserver.errors import InputError
from apserver.models.networks.graph import Finder, Graph
from apserver.models.networks.libraries import library
from apserver.models.networks.source import NetworkFiles
from apserver.runtime.arrays import Floats, Ints

torch = library("torch")
Tensor = Any


class Slopes(NamedTuple):
    """The centres' energies, and the gradient of Σ w E."""

    energies: Floats  # (centres,) eV
    by_edge: Floats  # (edges, 3) eV/Å
    # Only for a network that works out bond vectors for itself:
    by_position: Floats | None = None  # (nodes, 3) eV/Å
    by_strain: Floats | None = None  # (3, 3) eV


class Network(ABC):
    """A network that is loaded into PyTorch."""

    numbers: list[int]  # atomic numbers of its elements
    cutoff: float  # Å, of its edges
    reach: float  # Å
    edge_bytes: float  # the memory that a job needs, by its edges
    has_atom_virials = True

    def __init__(self, source: NetworkFiles, device: str) -> None:
        self.name, self.device = source.name, torch.device(device)
        self.dtype = getattr(torch, source.options.dtype)
        self.rounding: float = torch.finfo(self.dtype).eps
        self._head = source.options.head

    @abstractmethod
    def graph(self, finder: Finder, centres: Ints, most_edges: float) -> tuple[Ints, Graph] | None:
        """Return what the centres need, as the finder does."""

    @abstractmethod
    def slopes(self, graph: Graph, weights: Floats, threads: int) -> Slopes:
        """`weights` (centres,) are those of the first nodes."""

    def on_threads(self, threads: int) -> AbstractContextManager[None]:
        return torch_settings(threads, self.dtype)

    def tensor(self, array: Any) -> Tensor:
        dtype = self.dtype if array.dtype.kind == "f" else torch.int64
        return torch.tensor(array, dtype=dtype, device=self.device)

    def chosen_head(self, heads: list[str]) -> int:
        """Heads differ in their level of theory, so none is chosen for the user."""
        if self._head in heads:
            return heads.index(self._head)
        if self._head is None and len(heads) <= 1:
            return 0
        if len(heads) <= 1:
            raise InputError(
                f"{self.name} has no head {self._head!r}. Remove precise.head, or --head."
            )
        raise InputError(
            f"{self.name} has the heads {', '.join(heads)}, and precise.head is "
            f"{'missing' if self._head is None else repr(self._head)}. "
            "Name one of them there, or with --head."
        )


def as_array(tensor: Tensor) -> Floats:
    return np.ascontiguousarray(tensor.detach().cpu().numpy(), np.float64)


@contextmanager
def torch_settings(threads: int, dtype: Any) -> Iterator[None]:
    """They belong to the process, which may be a user's: so take turns, and put them back."""
    with _turn:
        before = torch.get_num_threads(), torch.get_default_dtype()
        try:
            torch.set_num_threads(threads)
            torch.set_default_dtype(dtype)  # for the constants that a network makes
            # TorchScript would compile anew for each shape, and change the rounding.
            with torch.jit.optimized_execution(False):
                yield
        finally:
            torch.set_num_threads(before[0])
            torch.set_default_dtype(before[1])


def _new_turn() -> None:
    global _turn
    _turn = threading.RLock()


_turn = threading.RLock()
os.register_at_fork(after_in_child=_new_turn)
