"""The materials of docs/validation.md, and where their potentials are published."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import heat
import mechanics
import numpy as np
import particular
import planes
import points
from ase import Atoms
from ase.build import bulk, graphene
from limits import Result
from probes import probes
from subject import Subject

Study = Callable[[Subject], Iterator[Result]]

# Each passes over a crystal that it does not suit.
USUAL: tuple[Study, ...] = (
    *(probes, heat.warm, heat.push, heat.warm_vacancy),
    *(mechanics.strain, mechanics.strength, mechanics.screw, planes.fault, planes.surface),
    *(points.interstitial, points.antisites, points.sites, points.meeting),
)
WITH_RATE = (*USUAL, points.rate)  # which takes as long as all the others
OF_MIXTURES = probes, heat.warm, points.sites

COPPER, UNEP, ALLI, TIO = "Cu-PBE-core-rep.ace", "UNEP_Song2024.nep.txt", "AlLi.yace", "TiO.yace"
TUNGSTEN, IRON = "W_Liu2025.yace", "Fe_Zhang2024.yace"
SILICON, CARBON = "Si_XPOT.yace", "C_Qamar2023.yace"
SOURCES = {  # the authors, and the place on GitHub
    COPPER: (
        "Lysogorskiy et al., npj Comput. Mater. 7, 97 (2021)",
        "None: the `lammps` wheel has it",
    ),
    TUNGSTEN: (
        "Liu, Wei, Gao, Dey, Sluiter and Shuang (2025)",
        "`Kai-Liu-MSE/UQ-uMLIP`, `Pure W/potentials/0_ensemble_potential_0.yaml`, which needs "
        "the extra `pyace`",
    ),
    IRON: (
        "Zhang et al., doi:10.1016/j.actamat.2024.119788",
        "`leiapple/ML-IAPs_iron`, `6B_k8_B300.yace`",
    ),
    TIO: ("Not named", "`wei0py/ACEpotential_TiO`"),
    SILICON: ("The authors of XPOT", "`dft-dutoit/XPOT`, `paper-data/JCTC-2024/Si`"),
    CARBON: (
        "Qamar et al., doi:10.1021/acs.jctc.2c01149",
        "`lammps/lammps`, `examples/PACKAGES/dispersion`, used without the dispersion",
    ),
    ALLI: (
        "The pyiron workshop of 2022",
        "`pyiron/potentials-workshop-2022`, `AlLi-6gen-18May.yace`",
    ),
    UNEP: (
        "Song et al., Nat. Commun. 15, 10208 (2024)",
        "`brucefan1983/GPUMD`, UNEP-v1 in `potentials/nep`",
    ),
}


class Material(NamedTuple):
    """A structure to calibrate on, and the studies that it then gets."""

    name: str
    potential: str
    build: Callable[[], Atoms]
    studies: tuple[Study, ...] = USUAL
    kelvin: float = 300.0


class Group(NamedTuple):
    """The materials of one table."""

    title: str
    remark: str
    materials: list[Material]


def _block(unit: Atoms, atoms: int = 3000) -> Atoms:
    edge = np.cbrt(atoms * unit.get_volume() / len(unit))
    return unit * np.rint(edge / unit.cell.lengths()).astype(int)


def _cubic(element: str, a: float) -> Callable[[], Atoms]:
    return partial(_block, bulk(element, a=a, cubic=True))


def _hcp(element: str, a: float, c: float) -> Callable[[], Atoms]:
    return partial(_block, bulk(element, a=a, c=c, orthorhombic=True))


def _on_fcc_sites(symbols: str, a: float, c: float) -> Callable[[], Atoms]:
    sites = np.array([[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1]]) / 2
    return partial(_block, Atoms(symbols, scaled_positions=sites, cell=[a, a, c], pbc=True))


def _random(elements: list[str], lattice: str, a: float) -> Atoms:
    atoms = _block(bulk(elements[0], lattice, a, cubic=True), 1500)
    atoms.symbols = np.random.default_rng(1).choice(elements, len(atoms))
    return atoms


def _film(element: str, a: float) -> Atoms:
    atoms = bulk(element, a=a, cubic=True) * (7, 7, round(100 / a))
    atoms.center(vacuum=10.0, axis=2)
    return atoms


OF_FILMS = probes, heat.warm, planes.surface
GROUPS = [
    Group(
        "Metals that the calibration was developed on",
        "The calibration's constants were chosen on these. A set-up for hot copper does not see a "
        "vacancy, so it misses the static studies of one, and `calibrate` warns of that.",
        [
            Material("Cu", COPPER, _cubic("Cu", 3.6309), WITH_RATE),
            Material("W", TUNGSTEN, _cubic("W", 3.1892)),
            Material("Fe", IRON, _cubic("Fe", 2.8326)),
            Material("Ti", TIO, _hcp("Ti", *particular.TITANIUM)),
            Material("Cu-900K", COPPER, _cubic("Cu", 3.6309), kelvin=900),
            Material("Cu-1250K", COPPER, _cubic("Cu", 3.715), (probes, heat.warm), 1250),
        ],
    ),
    Group(
        "Crystals that it was tested on",
        "These were tried as the calibration took shape, so they are no independent test.",
        [
            Material("Si", SILICON, _cubic("Si", 5.43)),
            Material("Diamond", CARBON, _cubic("C", 3.57)),
            Material("Al3Li", ALLI, _on_fcc_sites("LiAl3", 4.0213, 4.0213)),
            Material("Mg", UNEP, _hcp("Mg", 3.2032, 5.1821)),
            Material("Ni", UNEP, _cubic("Ni", 3.5081)),
        ],
    ),
    Group(
        "Unseen crystals",
        "These had no part in the calibration's design, and were chosen before they were tried.",
        [
            Material("Pt", UNEP, _cubic("Pt", 3.97), WITH_RATE),
            Material("Ta", UNEP, _cubic("Ta", 3.32)),
            Material("Zr", UNEP, _hcp("Zr", 3.235, 5.17)),
            Material("TiAl", UNEP, _on_fcc_sites("Ti2Al2", 3.99, 4.07)),
        ],
    ),
    Group(
        "Alloys",
        "The rules for alloys were developed on structures like these. Al-Li is a ball of Al₃Li in "
        "aluminium with 3% of lithium, Li-on-Al has layers of bcc lithium and fcc aluminium, and "
        "Ti-O has 1.2% of oxygen. The other two are random.",
        [
            Material("Al-Li", ALLI, particular.aged_alloy, (*OF_MIXTURES, particular.ageing)),
            Material("Li-on-Al", ALLI, particular.lithium_on_aluminium, OF_MIXTURES),
            Material(
                "Ti-O", TIO, particular.titanium_with_oxygen, (*OF_MIXTURES, particular.oxygen)
            ),
            Material(
                "Al90Li10",
                ALLI,
                partial(_random, ["Al"] * 9 + ["Li"], "fcc", particular.ALUMINIUM),
                OF_MIXTURES,
            ),
            Material(
                "MoTaVW", UNEP, partial(_random, ["Mo", "Ta", "V", "W"], "bcc", 3.154), OF_MIXTURES
            ),
        ],
    ),
    Group(
        "Films and a sheet",
        "The rules for surfaces and sheets were developed on these. The films are 10 nm thick, and "
        "their (100) faces are fast.",
        [
            Material("Cu-film", COPPER, partial(_film, "Cu", 3.6309), OF_FILMS),
            Material("W-film", TUNGSTEN, partial(_film, "W", 3.1892), OF_FILMS),
            Material(
                "Graphene",
                CARBON,
                partial(graphene, a=2.466, size=(28, 28, 1), vacuum=10),
                (*OF_MIXTURES, particular.stone_wales),
            ),
        ],
    ),
]
PUBLISHED = {material.name: material for group in GROUPS for material in group.materials}
