"""Read the `.yace` layout."""

from dataclasses import replace
from itertools import product

import numpy as np

from apserver.models.ace.spec import (
    EMBEDDINGS,
    HIGHEST_L,
    INNER_CUTOFFS,
    MOST_DENSITIES,
    MOST_ELEMENTS,
    MOST_RADIAL,
    RADIAL_BASES,
    AceFile,
    Bond,
    Embedding,
    Function,
    JuliaBond,
    Recursion,
    needs_pair_table,
)
from apserver.models.ace.yaml_nodes import Node


def read_yace(root: Node) -> AceFile:
    elements = tuple(node.word() for node in root["elements"].items())
    if not elements:
        raise root["elements"].fail("is empty")
    if len(elements) > MOST_ELEMENTS:
        raise root["elements"].fail(f"has {len(elements)} names, over the limit of {MOST_ELEMENTS}")
    species = range(len(elements))
    nodes = {(a, b): root["bonds"][f"[{a},{b}]"] for a, b in product(species, species)}
    last = nodes[species[-1], species[-1]]  # its type of inner cutoff governs every bond
    bonds: dict[tuple[int, int], Bond | JuliaBond]
    if any(node["radbasename"].word().startswith(("ACE.jl", "ACE1.jl")) for node in nodes.values()):
        bonds, inner_cutoff = dict(_julia_bonds(root, nodes)), "density"
        basis_size = max(node["maxn"].count(MOST_RADIAL) for node in nodes.values())
    else:
        bonds = {pair: _bond(node) for pair, node in nodes.items()}
        inner_cutoff = last.get("inner_cutoff_type", "density").choice(INNER_CUTOFFS)
        basis_size = max(node["nradbasemax"].count(MOST_RADIAL) for node in nodes.values())
    isolated = root["E0"].numbers(-1)  # ACE.jl pads the list
    if len(isolated) < len(elements):
        raise root["E0"].fail(f"has {len(isolated)} values for {len(elements)} elements")
    return AceFile(
        elements,
        isolated,
        root["deltaSplineBins"].number(),
        inner_cutoff,
        [_embedding(root["embeddings"][str(a)]) for a in species],
        bonds,
        [[_function(node) for node in root["functions"][str(a)].items()] for a in species],
        basis_size,
    )


def _embedding(node: Node) -> Embedding:
    densities = node["ndensity"].count(MOST_DENSITIES)
    parameters = node["FS_parameters"].numbers(-1, 2)
    if len(parameters) < densities:
        raise node["FS_parameters"].fail(f"needs {2 * densities} values for {densities} densities")
    core = node["rho_core_cutoff"].number(), node["drho_core_cutoff"].number()
    return Embedding(node["npoti"].choice(EMBEDDINGS), parameters[:densities], *core)


def _bond(node: Node) -> Bond:
    shape = (
        node["nradmax"].count(MOST_RADIAL),
        node["lmax"].count(HIGHEST_L) + 1,
        node["nradbasemax"].count(MOST_RADIAL),
    )
    parameters = node["radparameters"].numbers(-1)
    return Bond(
        node["radbasename"].choice(RADIAL_BASES),
        parameters[0] if len(parameters) else node["radparameters"].number(),
        node["rcut"].number(),
        node["dcut"].number(),
        node["radcoefficients"].numbers(*shape) if shape[0] else np.zeros(shape),
        node["prehc"].number(),
        node["lambdahc"].number(),
        node.get("rcut_in", "0").number(),
        node.get("dcut_in", "0").number(),
    )


def _function(node: Node) -> Function:
    rank, rows = node["rank"].count(), node["num_ms_combs"].count()
    return Function(
        node["mus"].integers(rank),
        node["ns"].integers(rank) - 1,
        node["ls"].integers(rank),
        node["ms_combs"].integers(rows, rank),
        node["ctildes"].numbers(rows, node["ndensity"].count()),
    )


def _julia_bonds(
    root: Node, nodes: dict[tuple[int, int], Node]
) -> dict[tuple[int, int], JuliaBond]:
    if any("recursion_coefficients" not in node for node in nodes.values()):
        raise needs_pair_table(root.path)
    bonds = {}
    for (a, b), node in nodes.items():
        key, basis = f"[{a},{b}]", _recursion(node)
        bond = JuliaBond(basis, basis.cutoff, None, None)
        if "polypairpot" in root:
            polynomials = _recursion(root["polypairpot"])
            weights = root["polypairpot"]["coefficients"][key].numbers(
                root["polypairpot"]["maxn"].count(MOST_RADIAL)
            )
            bond = replace(
                bond, pair=(polynomials, weights), cutoff=max(bond.cutoff, polynomials.cutoff)
            )
        if "reppot" in root:
            core = root["reppot"]["coefficients"][key]
            decay, height, base, radius = (core[name].number() for name in ("A", "B", "e0", "ri"))
            bond = replace(bond, repulsion=(decay, height, base, radius))
        bonds[a, b] = bond
    cutoff = max(bond.cutoff for bond in bonds.values())
    return {pair: replace(bond, cutoff=cutoff) for pair, bond in bonds.items()}


def _recursion(node: Node) -> Recursion:
    if (count := node["maxn"].count(MOST_RADIAL)) == 0:
        raise node["maxn"].fail("is 0")
    return Recursion(
        node["p"].number(),
        node["r0"].number(),
        (node["xl"].number(), node["xr"].number()),
        (node["pl"].number(), node["pr"].number()),
        np.array([node["recursion_coefficients"][name].numbers(count) for name in "ABC"]),
        node["rcut"].number(),
    )
