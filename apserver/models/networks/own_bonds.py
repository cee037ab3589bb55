"""Recover the gradient by each bond from a network that makes its bonds from positions.

PET is one: it gathers the positions of each pair's atoms and subtracts them. Per-atom virials
need the gradient that flows back into such a gather. A candidate is accepted only if it accounts
for all forces and the whole virial.
"""

import numpy as np

from apserver.models.networks.graph import Graph
from apserver.models.networks.network import Tensor, as_array
from apserver.runtime.arrays import Floats, Ints

ROUNDINGS = 256  # by which two sums of the same terms may differ


def watch_gathers(total: Tensor, lengths: list[int]) -> list[Tensor]:
    """Return a list that the backward pass fills with the gradients of gathers of these lengths."""
    gathered, shapes = [], [(length, 3) for length in lengths]

    def note(gradients: tuple[Tensor, ...]) -> None:
        if gradients[0] is not None and tuple(gradients[0].shape) in shapes:
            gathered.append(gradients[0].clone())

    waiting, seen = [total.grad_fn], {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
            if node.name().startswith(("IndexBackward", "IndexSelectBackward")):
                node.register_prehook(note)
    return gathered


def bond_gradient(
    graph: Graph,
    lists: list[Ints],
    gathered: list[Tensor],
    by_position: Floats,
    by_strain: Floats,
    rounding: float,
) -> Floats | None:
    """Return (edges, 3), or None if no gather over one of the lists of edges explains the rest."""
    size = np.ptp(graph.positions) + np.abs(graph.vectors).max(initial=0.0)
    for gradient in map(as_array, gathered):
        for edges in (edges for edges in lists if len(edges) == len(gradient)):
            by_edge = np.zeros(graph.vectors.shape)
            by_edge[edges] = gradient
            slack = ROUNDINGS * rounding * np.abs(gradient)
            of_forces = np.abs(graph.by_node(by_edge) - by_position).max()
            of_virial = np.abs(graph.vectors.T @ by_edge - by_strain).max()
            if of_forces <= slack.max(initial=0.0) and of_virial <= size * slack.sum():
                return by_edge
    return None
