"""Tiny evaluations on loading. Each finds a fault that would give silently wrong forces."""

import math

import numpy as np

from apserver.errors import InputError
from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import Placer
from apserver.models.networks.graph import Finder, Graph
from apserver.models.networks.network import Network, Slopes
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.team import Team

SPACING = 2.5  # Å
FCC = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2
COMMON = (29, 14, 8, 6)  # a model is likelier to be sound for these than for its first elements


def crystal(network: Network, cells: int = 1) -> Graph:
    """Return a few cubic cells, about as dense as a metal."""
    sites = np.concatenate([FCC + np.array([k, 0, 0]) for k in range(cells)])
    side = math.sqrt(2) * SPACING
    finder, slots = _place(network, side * sites, side * np.diag([cells, 1.0, 1.0]), True)
    return _graph(network, finder, np.sort(slots))[1]


def check_against_library(network: Network, graph: Graph, expected: Floats) -> None:
    """We call the layers ourselves, which a new kind or version of a model could upset."""
    found = network.slopes(graph, np.ones(len(expected)), 1).energies
    if not np.allclose(found, expected, rtol=1e-4, atol=1e-4):  # the library may be in float32
        raise InputError(
            f"{network.name} is of a kind that apserver cannot evaluate layer by layer: an atom's "
            f"energy is {np.abs(found - expected).max():.2g} eV from its library's. Export it for "
            "metatomic, or wrap it in a class of your own."
        )


def keeps_to_reach(network: Network) -> bool:
    """The first atom of a long chain must not feel what its own graph leaves out."""
    hop = 0.9 * network.cutoff  # nearly the longest bond, so that messages go far
    step = hop / math.ceil(hop / SPACING)
    count = math.ceil((network.reach + 2 * network.cutoff) / step)
    finder, slots = _place(network, np.outer(np.arange(count), [step, 0, 0]), np.eye(3), False)
    near, part = _graph(network, finder, slots[:1])
    every, whole = _graph(network, finder, np.sort(slots))
    alone = network.slopes(part, np.ones(1), 1)
    among = network.slopes(whole, (every == slots[0]).astype(float), 1)
    expected, found = _gradient(whole, among), np.zeros((count, 3))
    found[np.searchsorted(every, near)] = _gradient(part, alone)
    if not (np.isfinite(expected).all() and np.isfinite(among.energies).all()):
        raise InputError(
            f"{network.name} gives no finite energy or force for a chain of atoms {step:.2g} Å "
            "apart. Look for a root or a quotient of zero."
        )
    # Far atoms act weakly in a chain, and yet add up in a crystal, so they are allowed nothing.
    slack = np.where(np.isin(every, near), 1e4 * network.rounding, np.finfo(float).eps)
    energies = alone.energies[0], among.energies[every == slots[0]][0]
    close = 1e3 * network.rounding
    is_same = np.abs(found - expected) <= slack[:, None] * np.abs(expected).max()
    return bool(is_same.all()) and math.isclose(*energies, rel_tol=close, abs_tol=close)


def _gradient(graph: Graph, slopes: Slopes) -> Floats:
    rest = 0.0 if slopes.by_position is None else slopes.by_position
    return graph.by_node(slopes.by_edge) + rest


def _graph(network: Network, finder: Finder, centres: Ints) -> tuple[Ints, Graph]:
    found = network.graph(finder, centres, math.inf)
    assert found is not None
    return found


def _place(network: Network, sites: Floats, cell: Floats, periodic: bool) -> tuple[Finder, Ints]:
    """Rattle atoms of up to two elements. Return a finder, and each atom's slot."""
    numbers = np.array(sorted(network.numbers, key=lambda number: number not in COMMON)[:2])
    species = (np.arange(len(sites)) % len(numbers)).astype(np.int32)
    positions = sites + np.random.default_rng(0).uniform(-0.05, 0.05, sites.shape)
    basis = Periodicity(cell, np.full(3, periodic), len(sites)).basis(cell)
    placed = Placer(species, Team()).place(positions, basis)
    slots = np.argsort(placed.atoms)[-len(sites) :].astype(np.int32)
    return Finder(placed, numbers, network.cutoff), slots
