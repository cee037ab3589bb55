"""Choose the size of the fast model, by its measured error against its cost."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.bonds import find_bonds
from apserver.models.splines import Knots
from apserver.models.triplets.basis import ANY, Channel, MomentBasis
from apserver.workflows.calibrate.triplets.design import ModelForm, NearBonds, design_of
from apserver.workflows.calibrate.triplets.force_constants import GOOD_PHONONS, ForceConstants
from apserver.workflows.calibrate.triplets.frames import Frames
from apserver.workflows.calibrate.triplets.frozen_gaps import GOOD_ZONES, FrozenGaps
from apserver.workflows.calibrate.triplets.least_squares import Labelled, LeastSquares
from apserver.workflows.calibrate.triplets.surface_frames import SurfaceFrames
from apserver.workflows.calibrate.triplets.surface_seam import blank_seam


class Size(NamedTuple):
    """One size of the fast model."""

    cutoff: float  # atomic spacings, of the triplets
    degrees: tuple[int, ...]  # the highest l of each radial function
    more_orders: int = 0  # of the radial functions that each further element gets

    def farthest(self) -> "Size":
        """Return it with the longest cutoff, and a radial function for the added length."""
        more = (2,) * (self.cutoff < FARTHEST)
        return self._replace(cutoff=FARTHEST, degrees=self.degrees + more)


class Sites(NamedTuple):
    """The commonest perfect crystal, with the two lengths that suit every phase."""

    perfect: Structure
    spacing: float  # Å, the cube root of an atom's volume
    nearest: float  # Å

    @staticmethod
    def of(sources: list[Frames]) -> "Sites":
        spacing, nearest = max(f.spacing for f in sources), min(f.nearest for f in sources)
        return Sites(sources[0].sites, spacing, nearest)


FARTHEST = 2.1  # atomic spacings
SIZES = (
    Size(1.75, (4, 4, 4, 4, 2)),
    Size(1.75, (6, 6, 6, 6, 4, 2)),
    Size(FARTHEST, (6, 6, 6, 6, 6, 4)),
)
OF_RANDOM_ALLOY = Size(2.0, (4, 4, 4, 4, 2), 2)  # whose sites differ by their third shell too
CLEARANCE = 0.12  # atomic spacings from a cutoff to the next shell, whose strays would cost time
PAIR_CUTOFF = 2.66  # atomic spacings
INNER, KNOT_STEP = 0.7, 0.07  # nearest distances
GOOD = 0.05  # error of the forces, as a share of them, at which no larger size is tried
WORTH = 0.3  # a larger size has to lower the error by its cost to this power
# Of one atom, in the multiplications of the moments' sums.
PAIR_COST, BOND_COST = 15, 50


def choose_form(
    sources: list[Frames],
    thermal: list[Labelled],
    constants: list[ForceConstants],
    frozen: list[FrozenGaps],
    pair_cutoff: float,
    cores: int,
    say: Callable[[str], None],
    sees_far: bool = False,
) -> ModelForm:
    """Fit each size to most of some thermal frames, and to the phonons or sites, and judge it."""
    tested, fitted = thermal[::4], [each for k, each in enumerate(thermal) if k % 4]
    force = np.std(np.concatenate([each.precise.forces for each in tested]))
    hosts = [each.host for each in sources if isinstance(each, SurfaceFrames)]
    crystals = [each for each in sources if not isinstance(each, SurfaceFrames)]
    seam = blank_seam(hosts + crystals) if hosts else None
    tried = []
    for size in (SIZES[0], *[OF_RANDOM_ALLOY] * bool(frozen), *SIZES[1:]):
        form = form_of(size.farthest() if sees_far else size, Sites.of(sources), pair_cutoff)
        form = form._replace(seam=seam)
        problem = LeastSquares(form, [each.sites for each in sources], cores)
        problem.add(fitted)
        of_phonons = max((each.add_to(problem) for each in constants), default=0.0)
        for each in frozen:
            each.add_to(problem, is_trial=True)
        solution = problem.solve()
        of_zones = max((each.error(form, solution) for each in frozen), default=0.0)
        excess = max(of_phonons / GOOD_PHONONS, 1) * max(of_zones / GOOD_ZONES, 1)
        designs = ((design_of(form, each.structure, each.weights), each) for each in tested)
        errors = [d.forces @ solution - s.precise.forces[d.touched].ravel() for d, s in designs]
        error, cost = float(np.std(np.concatenate(errors))), cost_of(form, sources[0])
        tried.append((excess * error * cost**WORTH, cost, form))
        phonons = f" and {of_phonons:.1%} in the phonons" if constants else ""
        phonons += f" and {1e3 * of_zones:.0f} meV in the sites of a zone" if frozen else ""
        say(
            f"  {len(solution)} coefficients: off by {1e3 * error:.1f} meV/Å{phonons}, at "
            f"{cost / tried[0][1]:.1f} times the least cost"
        )
        # The sizes after that of a random alloy do nothing for its sites.
        are_sites_done = of_zones <= GOOD_ZONES or size is OF_RANDOM_ALLOY
        if error < GOOD * force and of_phonons <= GOOD_PHONONS and are_sites_done:
            break
    return min(tried, key=lambda each: each[0])[2]


def can_see_farther(form: ModelForm, crystal: Sites) -> bool:
    return form.basis.cutoff < min(near_cutoff(SIZES[-1], crystal), form.knots.cutoff)


def form_of(size: Size, crystal: Sites, pair_cutoff: float) -> ModelForm:
    """Each further element gets a few channels, and fewer where there are many."""
    elements, sites = crystal.perfect.elements, crystal.perfect
    orders, degree = (3, 4) if len(elements) == 2 else (2, 2)
    channels = [Channel(n, ANY, highest) for n, highest in enumerate(size.degrees)]
    channels += [
        Channel(n, e, degree)
        for e in range(1, len(elements))
        for n in range(orders + size.more_orders)
    ]
    cutoff = min(near_cutoff(size, crystal), pair_cutoff)
    basis = MomentBasis(INNER * crystal.nearest, cutoff, tuple(channels))
    shell = NearBonds(basis, sites, np.arange(len(sites.species)), find_bonds(sites, cutoff))
    knots = Knots(0.0, pair_cutoff, round(pair_cutoff / (KNOT_STEP * crystal.nearest)))
    return ModelForm(elements, knots, basis, float(shell.radial[..., 0].sum(axis=1).mean()))


def near_cutoff(size: Size, crystal: Sites) -> float:
    wanted, clearance = size.cutoff * crystal.spacing, CLEARANCE * crystal.spacing
    lengths = find_bonds(crystal.perfect, wanted + clearance).lengths
    return float(lengths[lengths > wanted].min(initial=wanted + clearance)) - clearance


def cost_of(form: ModelForm, frames: Frames) -> float:
    frame = frames.thermal[-1]
    lengths = find_bonds(frame, form.knots.cutoff).lengths
    moments = sum((channel.degree + 1) ** 2 for channel in form.basis.channels)
    near = np.count_nonzero(lengths < form.basis.cutoff) * (BOND_COST + moments)
    return float(PAIR_COST * len(lengths) + near) / len(frame.species)
