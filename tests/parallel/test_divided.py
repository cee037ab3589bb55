"""Space divided among real MPI ranks, beside one process."""

import json

import ase.io
import numpy as np
import pytest
from support import triplets
from support.made_up import write_seam
from support.nep import write_nep
from support.on_ranks import in_one_process, on_ranks
from support.systems import (
    WHEEL,
    copper,
    fixed,
    rattled,
    sheared,
    slab,
    stored,
    write_config,
)

from apserver.parallel.mpi.pool import transfers
from apserver.setup.request import Change, Request

NO_AUDIT = '[audit]\nmode = "off"\n'
HALO = {"aggregate": "halo", "g_lo": 0.5, "g_hi": 1.5, "d_lo": 0.1, "d_hi": 12.0}
BLIND = {"d_lo": 1e3, "d_hi": 2e3}
FIELDS = "energy", "forces", "virial", "atom_energies", "switching", "descriptor", "atom_virials"


def request_for(atoms, everything=False, change=None):
    return Request(atoms.positions.copy(), atoms.cell[:].copy(), everything, everything, change)


def moves(atoms):
    """Small steps, a changing cell, other images, and a slip that takes atoms to other regions."""
    random, wrapped, slipped = np.random.default_rng(0), sheared(atoms), rattled(atoms, 0.02, 1)
    wrapped.positions += (random.integers(-2, 3, (len(atoms), 3)) * atoms.pbc) @ wrapped.cell
    frames = [atoms, rattled(atoms, 0.02), sheared(atoms), wrapped]
    upper = atoms.positions[:, 2] > atoms.positions[:, 2].mean()
    for _ in range(3):
        slipped.positions[upper, 0] += 3.63
        frames.append(slipped.copy())
    swapped = atoms.copy()
    swapped.positions[[3, -5]] = atoms.positions[[-5, 3]]
    return [request_for(frame, k % 3 == 0) for k, frame in enumerate([*frames, swapped, atoms])]


def changes(atoms, other):
    """An atom changes its element; then some go, one comes, and the order is turned round."""
    swapped, origins = atoms.copy(), np.arange(len(atoms))
    swapped.symbols[40] = other
    kept = np.delete(origins, [7, 100])[::-1]
    changed = swapped[np.append(kept, 7)]
    return [
        request_for(swapped, True, Change(swapped.numbers, origins)),
        request_for(changed, True, Change(changed.numbers, np.append(kept, -1))),
        request_for(atoms),
    ]


def refusals(atoms):
    overlapping, lost, flat = atoms.copy(), atoms.copy(), atoms.copy()
    overlapping.positions[-1] = atoms.positions[-2]
    lost.positions[-3, 1] = np.nan
    flat.cell[0] = 0
    return [request_for(frame) for frame in (overlapping, lost, flat, atoms[1:], atoms)]


def nickel_aluminium(size):
    atoms = slab(size)
    atoms.symbols = np.resize(["Ni", "Al", "Ni", "Ni"], len(atoms))
    return atoms


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    folder, found = tmp_path_factory.mktemp("divided"), {}

    def add(name, atoms, requests, *models, tail=NO_AUDIT, **keys):
        config = write_config(folder / name, atoms, *models, tail=tail, **keys)
        found[name] = config, requests(stored(config))

    write_seam(seam := folder / "seam.json", ["Cu"])
    held = fixed("region = { x = [0, 5] }", 0.4) + NO_AUDIT
    add("csp", slab((9, 3, 8)), lambda atoms: moves(atoms) + refusals(atoms), seam=seam, tail=held)

    thin = slab((1, 6, 9))
    flipped = rattled(thin, 0.02)
    flipped.cell[1] += 2 * thin.cell[0]
    wide = {"r_lo": 12.0, "r_hi": 14.0, "d_lo": 1.0}
    add("thin", thin, lambda atoms: [*moves(atoms), request_for(flipped)], **wide)

    particle = copper(5)[:-40]
    particle.pbc, particle.cell = False, np.zeros((3, 3))
    both = ["moments", {"name": "strain", "scale": 10.0}]
    add("particle", particle, lambda a: [request_for(a, True)], descriptor=both, d_lo=0.5, d_hi=4.0)
    add("few atoms", copper(1, 0.2), lambda atoms: [request_for(atoms, True)])
    add("halo", slab((6, 6, 8)), moves, descriptor="moments", seam=seam, **HALO)

    write_seam(wide_seam := folder / "wide.json", ["Cu"], cutoff=14.0)
    add("wide seam", slab((12, 3, 8)), lambda a: [request_for(a, True)], seam=wide_seam)
    add("at rest", slab((4, 4, 14), 1e-4), lambda a: [request_for(a, True)] * 2)
    config = found["at rest"][0]
    config.write_text('precision = "mixed"\n' + config.read_text())

    alloy, eam = nickel_aluminium((6, 4, 8)), WHEEL / "NiAlH_jea.eam.alloy"
    precise = triplets.write_triplets(folder / "precise.json", ["Al", "Ni"])
    add("changes", alloy, lambda atoms: changes(atoms, "Al"), eam, precise)
    fast = triplets.write_triplets(folder / "fast.json", ["Ni", "Al"], scale=0.3)
    precise = triplets.write_triplets(folder / "other.json", ["Al", "Ni"], scale=0.3)
    novelty = triplets.write_novelty(folder / "novelty.json", ["Ni", "Al"], ["Ni", "Al", "Ni"])
    low = float(np.quantile(triplets.novelty(novelty, alloy), 0.8))
    keys = {"descriptor": "novelty", "novelty": str(novelty), "aggregate": "peak", "lattice": None}
    keys |= {"g_lo": low, "g_hi": 1.9 * low, "d_lo": 0.04, "d_hi": 0.45, "r_lo": 0.0, "r_hi": 5.0}
    add("default", alloy, lambda a: moves(a) + changes(a, "Al"), fast, precise, **keys)

    layered = triplets.write_novelty(folder / "layers.json", ["Ni", "Al"], ["Ni", "Al", "Ni"])
    triplets.add_layers(layered, alloy[:200])
    strong = write_seam(rectified := folder / "rectified.json", ["Ni", "Al"], is_rectified=True)
    rectified.write_text(json.dumps(strong | {"c": (0.02 * np.array(strong["c"])).tolist()}))
    edge = float(np.quantile(triplets.novelty(layered, alloy), 0.8))
    of_layers = keys | {"novelty": str(layered), "g_lo": edge, "g_hi": 1.9 * edge}
    add("layers", alloy, moves, fast, precise, seam=rectified, **of_layers)

    crowds = {"g_lo": 0.5 * low, "g_hi": 1.6 * low, "d_lo": 20.0, "d_hi": 150.0}
    keys["disorder"] = crowds | {"r_lo": 5.0, "r_hi": 9.0}  # the widest of all searches
    add("disorder", alloy, moves, fast, precise, **keys)

    nep = write_nep(folder / "nep.txt", zbl="1.3 2.6")
    add("nep", alloy, lambda atoms: changes(atoms, "Al"), eam, nep)

    crystal = copper((12, 12, 12), 0)
    crystal.append("Cu")
    crystal.positions[-1] = 3.63 * np.array([5.5, 6.5, 5.5])  # where regions meet
    audit = "[audit]\nstress = inf"
    add("audit", rattled(crystal, 0.04), lambda a: [request_for(a)], tail=audit, **BLIND)
    return found


@pytest.fixture(scope="module")
def expected(cases):
    return in_one_process(cases)


@pytest.fixture(scope="module", params=[2, 3, 8])
def found(request, cases, expected, tmp_path_factory):
    return on_ranks(request.param, cases, tmp_path_factory.mktemp("ranks"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "csp",
        "thin",
        "particle",
        "few atoms",
        "halo",
        "at rest",
        "wide seam",
        "changes",
        "default",
        "layers",
        "disorder",
        "nep",
        "audit",
    ],
)
def test_ranks_give_the_results_and_refusals_of_one_process(found, expected, name):
    (answers, _), (wanted, _) = found[name], expected[name]
    has_peak = name in ("default", "layers", "disorder")
    if name not in ("audit", "few atoms"):
        assert ((wanted[0].switching > 0) & (wanted[0].switching < 1)).any()
    for k, (answer, right) in enumerate(zip(answers, wanted, strict=True)):
        if isinstance(right, str):
            assert answer == right
            continue
        for field in FIELDS:
            own, theirs, tolerance = getattr(answer, field), getattr(right, field), 1e-10
            if field in ("energy", "virial"):  # each atom adds its rounding
                tolerance = max(tolerance, 1e-12 * len(right.forces))
            if has_peak and field == "descriptor":  # a fourth root of a sum
                own, theirs = own**4, theirs**4
            if has_peak and field in ("forces", "virial", "atom_virials"):
                # d⁴ is summed in quanta of 6e-14, and the root magnifies one 4,000 times at d_lo.
                tolerance *= 10
            np.testing.assert_allclose(own, theirs, 0, tolerance, err_msg=f"{k} {field}")


@pytest.mark.slow
def test_the_default_case_has_forces_from_the_gradient_of_lambda(cases):
    config, requests = cases["default"]
    frozen = config.with_name("frozen.toml")
    frozen.write_text(config.read_text().replace("d_lo", 'nonconservative = "no-gradient"\nd_lo'))
    found = in_one_process({path: (path, requests[:1]) for path in (config, frozen)})
    assert np.abs(found[config][0][0].forces - found[frozen][0][0].forces).max() > 0.3


@pytest.mark.slow
def test_ranks_log_the_same_pairs_gaps_and_warnings(found, expected):
    def said(lines):
        return [
            line
            for line in lines
            if not line.startswith(("MPI", "audit", "the density")) and "compiling" not in line
        ]

    for name, (_, lines) in expected.items():
        assert said(found[name][1]) == said(lines)
    assert any("defect atoms stay fast" in line for line in expected["audit"][1])


@pytest.mark.slow
def test_the_audit_finds_a_defect_where_regions_meet(found, cases):
    (warning,) = (line for line in found["audit"][1] if line.startswith("audit, "))
    atoms = stored(config := cases["audit"][0])
    assert "The descriptor does not see this defect" in warning
    ball = ase.io.read(config.parent / "apserver-audit.extxyz")
    assert atoms.get_distance(ball.info["atom"], -1) < 4.5
    assert f"atom {ball.info['atom']} " in warning
    centre = np.linalg.norm(ball.positions - ball.cell.sum(axis=0) / 2, axis=1).argmin()
    distances = np.sort(ball.get_distances(centre, range(len(ball))))
    right = np.sort(atoms.get_distances(ball.info["atom"], range(len(atoms)), mic=True))
    np.testing.assert_allclose(distances, right[: len(ball)], atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_transfers_level_the_ranks_and_both_sides_agree(seed):
    random = np.random.default_rng(seed)
    work = 20 * random.uniform(size=40) * (random.uniform(size=40) < 0.2)
    loads = np.column_stack([work, random.uniform(0, 1, 40), random.integers(1, 4, 40)])
    plans = [transfers(loads, rank) for rank in range(40)]
    done = np.where([bool(takers) for takers, _ in plans], 0.0, work)
    for rank, (takers, givers) in enumerate(plans):
        done[list(takers)] += list(takers.values())
        assert givers == [k for k in range(40) if k != rank and rank in plans[k][0]]
    assert done.sum() == pytest.approx(work.sum())
    ends = loads[:, 1] + done / loads[:, 2]
    assert ends[done > 0].max() < 1.03 * ends.min()
