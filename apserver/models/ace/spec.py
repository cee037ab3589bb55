"""What an ACE file says, whichever layout it came in. Units are eV and Å."""

from dataclasses import dataclass
from pathlib import Path

from apserver.errors import InputError
from apserver.runtime.arrays import Floats, Ints

RADIAL_BASES = ("ChebExpCos", "ChebPow", "ChebLinear", "SBessel", "TEST_SBessel")
EMBEDDINGS = ("FinnisSinclair", "FinnisSinclairShiftedScaled")
INNER_CUTOFFS = ("density", "distance", "zbl")
JULIA_TABLE_STEP = 2.5e-4  # Å; such exports define no table, so ours has to be fine
# The sizes beyond which a file is refused. docs/files.md lists the main ones.
LARGEST_CUTOFF = 30.0  # Å
MOST_TABLE_STEPS = 200_000
MOST_TABLE_VALUES = 20_000_000  # steps × radial functions, of one bond
MOST_ELEMENTS = 120
MOST_DENSITIES = 100
MOST_RADIAL = 200  # values of n or k
HIGHEST_L = 20
HIGHEST_RANK = 12
MOST_MOMENTS = 10_000  # values of (n, l, m)
MOST_TERMS = 50_000_000  # of one element and rank, when the rows are multiplied out


def broken(path: Path, problem: str) -> InputError:
    return InputError(
        f"{path}: {problem}. It must be a complete ACE potential (.yace, .ace or .yaml); "
        "check its name in the configuration, or fetch the file again."
    )


def needs_pair_table(path: Path) -> InputError:
    return InputError(
        f"{path} is an ACE.jl export whose pair term is in a separate LAMMPS table, so forces "
        "from this file alone would be wrong. Use a potential that is complete in one file."
    )


@dataclass(frozen=True)
class Bond:
    """The radial functions from one species (the centre) to another."""

    basis: str
    basis_parameter: float  # λ
    cutoff: float
    cutoff_width: float
    coefficients: Floats  # (n, l, k) of R_nl = Σ_k c_nlk g_k
    core_prefactor: float
    core_exponent: float
    inner_radius: float = 0.0
    inner_width: float = 0.0


@dataclass(frozen=True)
class Recursion:
    """The polynomials P_n of ACE.jl, of x = ((1 + r0) / (1 + r))^p."""

    p: float
    r0: float
    ends: tuple[float, float]  # xl, xr
    powers: tuple[float, float]  # pl, pr
    coefficients: Floats  # (3, n) A, B, C
    cutoff: float


@dataclass(frozen=True)
class JuliaBond:
    """A bond of an ACE.jl export of the polynomial kind."""

    basis: Recursion
    cutoff: float
    pair: tuple[Recursion, Floats] | None  # polynomials and their coefficients
    repulsion: tuple[float, float, float, float] | None  # A, B, e0, ri


@dataclass(frozen=True)
class Embedding:
    """The function that turns one element's densities into its energy."""

    name: str
    terms: Floats  # (densities, 2) weight and exponent
    core_cutoff: float
    core_width: float


@dataclass(frozen=True)
class Function:
    """A basis function: Σ_rows c̃_p Re Π_t A[species_t, n_t, l_t, m_t], or c̃_p G[species, n]."""

    species: Ints  # (rank,)
    n: Ints  # (rank,) from 0
    l: Ints  # (rank,)
    m: Ints  # (rows, rank)
    coefficients: Floats  # (rows, densities)


@dataclass(frozen=True)
class AceFile:
    """All that an ACE file says."""

    elements: tuple[str, ...]
    isolated_energies: Floats  # E0
    table_step: float
    inner_cutoff: str
    embeddings: list[Embedding]
    bonds: dict[tuple[int, int], Bond | JuliaBond]
    functions: list[list[Function]]  # by species of the centre
    basis_size: int  # how many g_k there are
    path: Path = Path()
    text: str = ""  # in the .yace or the .ace layout

    @property
    def cutoff(self) -> float:
        """The longest of any bond, in Å."""
        return max(bond.cutoff for bond in self.bonds.values())

    def table_steps(self, bond: Bond | JuliaBond) -> int:
        return int(bond.cutoff / (self.table_step if isinstance(bond, Bond) else JULIA_TABLE_STEP))
