"""Evaluate a network that can only be called whole, on the atoms that the centres need."""

import math
from abc import abstractmethod

import numpy as np

from apserver.errors import InputError
from apserver.models.networks import trials
from apserver.models.networks.graph import Graph
from apserver.models.networks.network import Network, Slopes, Tensor, torch, torch_settings
from apserver.runtime.arrays import Floats

LIST_BYTES = 250  # for each edge, outside the network
TEMPORARIES = 2  # the peak of memory, in units of what autograd keeps
LONGEST_REACH = 60.0  # Å; a metal has 80,000 atoms within it


class Opaque(Network):
    """A network that can only be called whole."""

    @abstractmethod
    def differentiate(self, graph: Graph, weights: Tensor) -> Slopes: ...

    def slopes(self, graph: Graph, weights: Floats, threads: int) -> Slopes:
        with torch_settings(threads, self.dtype), torch.enable_grad():
            return self.differentiate(graph, self.tensor(weights))

    def too_far(self, reach: float, remedy: str) -> InputError:
        return InputError(
            f"{self.name} declares a reach of {reach:g} Å, but an atom's energy depends on more "
            f"than that. {remedy}"
        )

    def measure(self) -> None:
        """Learn the memory that an edge takes from two sizes of a crystal."""
        small, large = trials.crystal(self), trials.crystal(self, 2)
        added = self._kept_bytes(large) - self._kept_bytes(small)
        edges = max(1, len(large.starts) - len(small.starts))
        self.edge_bytes = LIST_BYTES + TEMPORARIES * max(0, added) / edges

    def _kept_bytes(self, graph: Graph) -> int:
        kept = {}

        def note(tensor: Tensor) -> Tensor:
            if not tensor.is_sparse:
                kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            slopes = self.slopes(graph, np.ones(graph.within[0]), 1)
        self.has_atom_virials = slopes.by_position is None
        return sum(storage.nbytes() for storage in kept.values())


def is_usable_reach(reach: float) -> bool:
    return math.isfinite(reach) and 0 < reach <= LONGEST_REACH
