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
from itertools import pairwise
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


class _Sweep:
    """One pass through the layers, and back."""

    def __init__(
        self, network: Layered, graph: Graph, weights: Floats, each: Callable[..., Iterator[Any]]
    ) -> None:
        self._network, self._graph, self._each = network, graph, each
        self._weights = network.tensor(np.pad(weights, (0, len(graph.numbers) - len(weights))))
        self._first_edges = np.searchsorted(graph.starts, np.arange(len(graph.numbers) + 1))

    def slopes(self) -> Slopes:
        network, graph = self._network, self._graph
        with torch.no_grad():
            features = [network.embed(network.tensor(graph.numbers))]
        for index in range(network.layers - 1):
            work = partial(self._forward, index, features[-1])
            features.append(torch.cat(list(self._each(work, self._spans(index)))))
        energies, by_edge = np.zeros(len(graph.numbers)), np.zeros(graph.vectors.shape)
        by_output = None
        for index in reversed(range(network.layers)):
            spans, by_input = self._spans(index), torch.zeros_like(features[-1])
            results = self._each(partial(self._backward, index, features.pop(), by_output), spans)
            for atoms, (terms, by_vector, nodes, by_feature) in zip(spans, results, strict=True):
                energies[atoms] += terms
                by_edge[self._edges(atoms)] += by_vector
                if by_feature is not None:
                    by_input.index_add_(0, nodes, by_feature)
            by_output = by_input
        return Slopes(energies[: graph.within[0]], by_edge)

    def _spans(self, index: int) -> list[slice]:
        """Cut the atoms that need a layer into blocks with about as many edges."""
        count = self._graph.within[self._network.layers - 1 - index]
        blocks = -(-self._first_edges[count] // BLOCK_EDGES[self._network.device.type])
        shares = np.linspace(0, self._first_edges[count], blocks + 1)[1:-1]
        cuts = np.unique([0, *np.searchsorted(self._first_edges[:count], shares), count])
        return [slice(first, end) for first, end in pairwise(cuts.tolist())]

    def _edges(self, atoms: slice) -> slice:
        return slice(self._first_edges[atoms.start], self._first_edges[atoms.stop])

    def _block(self, atoms: slice) -> tuple[Tensor, Block]:
        graph, edges, size = self._graph, self._edges(atoms), atoms.stop - atoms.start
        ends = graph.ends[edges]
        is_own = (atoms.start <= ends) & (ends < atoms.stop)
        others = np.unique(ends[~is_own])
        nodes = np.r_[atoms, others]
        ends = np.where(is_own, ends - atoms.start, size + np.searchsorted(others, ends))
        arrays = graph.numbers[nodes], graph.starts[edges] - atoms.start, ends, graph.vectors[edges]
        return self._network.tensor(nodes), Block(size, *map(self._network.tensor, arrays))

    def _forward(self, index: int, features: Tensor, atoms: slice) -> Tensor:
        nodes, block = self._block(atoms)
        with torch.no_grad():
            return self._network.layer(index, features[nodes], block)[0]

    def _backward(
        self, index: int, features: Tensor, by_output: Tensor, atoms: slice
    ) -> tuple[Floats, Floats, Tensor, Tensor]:
        nodes, block = self._block(atoms)
        block.vectors.requires_grad_()
        own = features[nodes].requires_grad_(index > 0)
        output, terms = self._network.layer(index, own, block)
        total = terms @ self._weights[atoms]
        if by_output is not None:
            total = total + (output * by_output[atoms]).sum()
        total.backward()
        by_vector = torch.zeros(3) if block.vectors.grad is None else block.vectors.grad
        return as_array(terms), as_array(by_vector), nodes, own.grad


def _in_order(
    executor: ThreadPoolExecutor, ahead: int, work: Callable[[slice], Any], spans: list[slice]
) -> Iterator[Any]:
    """Like `executor.map`, but few results wait, and little is left to finish after Ctrl-C."""
    pending: deque[Future[Any]] = deque()
    for span in spans:
        pending.append(executor.submit(work, span))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
