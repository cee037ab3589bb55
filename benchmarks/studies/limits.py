"""Every figure that the studies report, in the order of the table, and how far it may be off."""

from enum import Enum
from typing import NamedTuple


class Figure(Enum):
    """A quantity that a study would publish: its title, decimals, limit, and what that is of.

    A limit is in the figure's own unit, unless it is a share of something. None only informs.
    """

    GAIN = "Gain over the precise model", 1, None
    SHARE = "Precise share when warm, %", 1, None
    RADIUS = "Radius of a precise zone, Å", 1, None
    CUTOFF = "Cutoff of the fast model, Å", 1, None
    FORCE = "Force error when warm, meV/Å", 1, 0.075, "the forces"
    PUSH = "Force error as an atom leaves its site, eV/Å", 2, 0.7
    WARM_VACANCY = "Largest force error at a warm vacancy, eV/Å", 2, 1.0
    PHONON = "Error of a phonon, THz", 2, 0.03, "the highest"
    ELASTIC = "Worst elastic constant, GPa", 0, 0.05, "it"
    STRESS = "Stress error under large strain, GPa", 2, 0.05, "the peak"
    SLIP = "Energy error along slip, mJ/m²", 1, 0.03, "the barrier"
    STRENGTH = "Strength in tension, GPa", 1, 0.05, "it"
    PEIERLS = "Peierls stress of a screw, GPa", 1, 0.2
    VACANCY = "Vacancy, eV", 3, 0.02
    SITES = "Error of a vacancy on five sites, eV", 3, 0.04
    BARRIER = "Barrier of a vacancy's jump, eV", 3, 0.015
    ENTROPY = "Entropy of a vacancy, k", 2, 0.3
    PREFACTOR = "Prefactor of its jump, THz", 1, 0.25, "it"
    MEETING = "Error as two vacancies meet, meV", 1, 4.0
    INTERSTITIAL = "Split interstitial, eV", 3, 0.02
    ANTISITES = "Antisite pair, eV", 3, 0.02
    FAULT = "Stacking fault, mJ/m²", 1, 0.03, "the slip's barrier"
    SURFACE = "Surface, mJ/m²", 0, 0.01, "it"
    ADATOM = "Adatom, eV", 3, 0.03
    MELTING = "Shift of the melting point, K", 0, 10.0
    ANTIPHASE = "Antiphase boundary of Al₃Li, mJ/m²", 1, 0.05, "it"
    INTERFACE = "Its interface with aluminium, mJ/m²", 1, 0.05, "it"
    LITHIUM = "Lithium beside a vacancy, meV", 0, 5.0
    OXYGEN_JUMP = "Barrier of oxygen's jump, eV", 3, 0.03
    OXYGEN = "Oxygen beside a vacancy, eV", 3, 0.03
    STONE_WALES = "Stone–Wales defect, eV", 3, 0.03
    BROKEN = "Studies that broke off, in number", 0, 0.5

    def __init__(self, title: str, decimals: int, limit: float | None, of: str = "") -> None:
        self.title, self.decimals, self.limit, self.of = title, decimals, limit, of

    @property
    def allowed(self) -> str:
        if not self.of:
            return f"{self.limit:g}" if self.limit else ""
        return f"{100 * self.limit:g}%" + ("" if self.of == "it" else f" of {self.of}")

    def found(self, ours: float, precise: float | None = None, scale: float = 1.0) -> "Result":
        """Without `precise`, `ours` is an error. `scale` is what the limit is a share of."""
        scale = precise if self.of == "it" else scale
        excess = self.limit and float(abs(ours - (precise or 0.0)) / abs(self.limit * scale))
        return Result(self.name, float(ours), precise and float(precise), excess)


class Result(NamedTuple):
    """One figure of one material."""

    figure: str  # its name
    ours: float
    precise: float | None
    excess: float | None  # the error over its limit

    @property
    def is_miss(self) -> bool:
        return self.excess is not None and not self.excess <= 1 + 1e-9
