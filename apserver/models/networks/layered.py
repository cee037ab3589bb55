"""Evaluate a network whose layers can be called one by one.

Layer k of L is needed only within L - k hops of a centre. It is evaluated in small blocks of
atoms, and only its output is kept. On the way back each block is evaluated again, with autograd.
So an atom takes kilobytes, where the whole graph of autograd would take megabytes, and threads
can share the blocks. Their results are added in order, so the threads change no bit.
"""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from apserver.models.networks.graph import Finder, Graph
from apserver.models.networks.network import (
    Network,
    Slopes,
    Tensor,
    as_array,
    torch,
    torch_settings,
)
from apserver.runtime.arrays import Floats, Ints

BLOCK_EDGES = {"cpu": 512, "cuda": 16384}  # a block fits a core's cache, or fills a GPU
LIST_BYTES = 250  # for each edge: the lists, the gradient, and their copies
FEW_EDGES = 20  # of an atom; they share the memory of its features


class Block(NamedTuple):
    """Some atoms, which are the first of its nodes, and the edges that start at them."""

    size: int
    widest: int  # the most edges of one atom
    numbers: Tensor  # (nodes,)
    starts: Tensor  # (edges,) ascending
    ends: Tensor
    vectors: Tensor


class Layered(Network):
    """A network whose layers can be called one by one."""

    def set_layers(self, layers: int, cutoff: float, width: int) -> None:
        """`width` is the most features that an atom has between two layers."""
        self.layers, self.cutoff, self.reach = layers, cutoff, layers * cutoff
        self.edge_bytes = LIST_BYTES + (layers + 2) * width * self.dtype.itemsize / FEW_EDGES

    @abstractmethod
    def embed(self, numbers: Tensor) -> Tensor:
        """Return the features (nodes, any) before the first layer."""

    @abstractmethod
    def layer(self, index: int, features: Tensor, block: Block) -> tuple[Tensor, Tensor]:
        """From the features of all its nodes, return those of its atoms, and their energy terms."""

    def graph(self, finder: Finder, centres: Ints, most_edges: float) -> tuple[Ints, Graph] | None:
        return finder.by_hops(centres, self.layers, most_edges)

    def slopes(self, graph: Graph, weights: Floats, threads: int) -> Slopes:
        start = partial(torch._C._set_graph_executor_optimize, False)  # each thread has its own
        threads = threads if self.device.type == "cpu" else 1
        with (
            torch_settings(1, self.dtype),
            ThreadPoolExecutor(threads, initializer=start) as executor,
        ):
            return _Sweep(self, graph, weights, partial(_in_order, executor, 2 * threads)).slopes()


class _PlacedBlock(NamedTuple):
    """A block, and its place in the graph."""

    atoms: slice
    edges: slice
    nodes: Tensor
    block: Block


class _Sweep:
    """One pass through the layers, and back. Each block goes to the device once, for all layers."""

    def __init__(
        self, network: Layered, graph: Graph, weights: Floats, each: Callable[..., Iterator[Any]]
    ) -> None:
        self._network, self._graph, self._each = network, graph, each
        self._weights = network.tensor(np.pad(weights, (0, len(graph.numbers) - len(weights))))
        self._first_edges = np.searchsorted(graph.starts, np.arange(len(graph.numbers) + 1))
        self._numbers, self._vectors = network.tensor(graph.numbers), network.tensor(graph.vectors)
        shells = pairwise((0, *graph.within[: network.layers]))
        self._parts = self._upload([span for shell in shells for span in self._spans(*shell)])

    def slopes(self) -> Slopes:
        network = self._network
        with torch.no_grad():
            features = [network.embed(self._numbers)]
        for index in range(network.layers - 1):
            work = partial(self._forward, index, features[-1])
            features.append(torch.cat(list(self._each(work, self._needing(index)))))
        energies = torch.zeros_like(self._weights, dtype=torch.float64)
        by_edge, by_output = torch.zeros_like(self._vectors, dtype=torch.float64), None
        for index in reversed(range(network.layers)):
            parts, by_input = self._needing(index), torch.zeros_like(features[-1])
            results = self._each(partial(self._backward, index, features.pop(), by_output), parts)
            for part, (terms, by_vector, by_feature) in zip(parts, results, strict=True):
                energies[part.atoms] += terms
                if by_vector is not None:
                    by_edge[part.edges] += by_vector
                if by_feature is not None:
                    by_input.index_add_(0, part.nodes, by_feature)
            by_output = by_input
        return Slopes(as_array(energies[: self._graph.within[0]]), as_array(by_edge))

    def _needing(self, index: int) -> list[_PlacedBlock]:
        count = self._graph.within[self._network.layers - 1 - index]
        return [part for part in self._parts if part.atoms.stop <= count]

    def _spans(self, first: int, end: int) -> list[slice]:
        """Cut the atoms of one hop into blocks with about as many edges."""
        low, high = self._first_edges[[first, end]]
        blocks = -(-(high - low) // BLOCK_EDGES[self._network.device.type])
        shares = np.linspace(low, high, blocks + 1)[1:-1]
        cuts = np.unique([first, *np.searchsorted(self._first_edges[:end], shares), end])
        return [slice(first, end) for first, end in pairwise(cuts.tolist())]

    def _upload(self, spans: list[slice]) -> list[_PlacedBlock]:
        """The indices of all blocks go in one array."""
        runs = [
            slice(self._first_edges[each.start], self._first_edges[each.stop]) for each in spans
        ]
        arrays = [array for both in zip(spans, runs, strict=True) for array in self._indices(*both)]
        tensors = iter(self._network.tensor(np.concatenate(arrays)).split(list(map(len, arrays))))
        parts = []
        for atoms, edges in zip(spans, runs, strict=True):
            nodes, starts, ends = islice(tensors, 3)
            widest = int(np.diff(self._first_edges[atoms.start : atoms.stop + 1]).max())
            own = self._numbers[nodes], starts, ends, self._vectors[edges]
            parts.append(
                _PlacedBlock(atoms, edges, nodes, Block(atoms.stop - atoms.start, widest, *own))
            )
        return parts

    def _indices(self, atoms: slice, edges: slice) -> tuple[Ints, Ints, Ints]:
        """Return a block's nodes, and the starts and ends of its edges among them."""
        ends = self._graph.ends[edges]
        is_own = (atoms.start <= ends) & (ends < atoms.stop)
        others, size = np.unique(ends[~is_own]), atoms.stop - atoms.start
        ends = np.where(is_own, ends - atoms.start, size + np.searchsorted(others, ends))
        return np.r_[atoms, others], self._graph.starts[edges] - atoms.start, ends

    def _forward(self, index: int, features: Tensor, part: _PlacedBlock) -> Tensor:
        with torch.no_grad():
            return self._network.layer(index, features[part.nodes], part.block)[0]

    def _backward(
        self, index: int, features: Tensor, by_output: Tensor, part: _PlacedBlock
    ) -> tuple[Tensor, Tensor, Tensor]:
        block = part.block._replace(vectors=part.block.vectors.clone().requires_grad_())
        own = features[part.nodes].requires_grad_(index > 0)
        output, terms = self._network.layer(index, own, block)
        total = terms @ self._weights[part.atoms]
        if by_output is not None:
            total = total + (output * by_output[part.atoms]).sum()
        total.backward()
        return terms.detach(), block.vectors.grad, own.grad


def _in_order(
    executor: ThreadPoolExecutor,
    ahead: int,
    work: Callable[[_PlacedBlock], Any],
    parts: list[_PlacedBlock],
) -> Iterator[Any]:
    """Like `executor.map`, but few results wait, and little is left to finish after Ctrl-C."""
    pending: deque[Future[Any]] = deque()
    for part in parts:
        pending.append(executor.submit(work, part))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
