"""Sample every crystal that is to be fast, and the coherent interfaces between them."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.parallel.probe import Probe
from apserver.workflows.bulk.arrangements import interfaces_of
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.defects import relaxed
from apserver.workflows.bulk.dynamics import UnstableError
from apserver.workflows.bulk.elasticity import FARTHEST
from apserver.workflows.bulk.interstitials import Interstitials
from apserver.workflows.bulk.phases import with_phase
from apserver.workflows.bulk.surfaces import common_surfaces
from apserver.workflows.bulk.vacancies import Vacancies, vacant_sublattice
from apserver.workflows.calibrate.crystal import Phase
from apserver.workflows.calibrate.job import CalibrationJob
from apserver.workflows.calibrate.triplets.frames import Frames
from apserver.workflows.calibrate.triplets.guide import fit_guide
from apserver.workflows.calibrate.triplets.surface_frames import SurfaceFrames

MOST_SURFACES = 3


class Sampled(NamedTuple):
    """The sources of a calibration's frames."""

    sources: list[Frames]  # the first has the commonest crystal, without solutes if it is dilute
    unseen: list[Structure]  # thermal frames that are not fitted
    shares: dict[str, float]  # of the structure's atoms, by the name of each phase at rest


def sample_phases(
    job: CalibrationJob, phases: list[Phase], precise: Probe, random: np.random.Generator
) -> Sampled:
    """The precise model must hold the commonest. Any other that it does not hold stays precise."""
    sources: list[Frames] = []
    unseen: list[Structure] = []
    titles: dict[Cells, str] = {}  # strain in the structure may have hidden a symmetry

    def add(resting: Cells, own_spacing: float) -> None:
        what = resting.title if sources else "the bulk"
        kelvin, guide = job.request.temperature, None
        if not job.budget.allows_dynamics:
            job.say("fitting a first fast model, to run the dynamics")
            guide = fit_guide(resting, precise, kelvin, job.team, random)
        runner = "that" if guide else job.precise.kind
        job.say(f"sampling {what} with {runner} at {kelvin:g} K", 0.05)
        frames = Frames(resting, own_spacing, precise, kelvin, random, job.budget, guide)
        unseen.extend(frames.unseen())
        sources.append(frames)

    def add_lesser(cells: Cells, own_spacing: float, is_at_rest: bool = False) -> None:
        try:
            resting = cells if is_at_rest else _at_rest(cells, precise, random)
            known = [each.cells.motif for each in sources]
            if is_at_rest or len(with_phase(known, resting.motif)) > len(known):
                add(resting, own_spacing)
                titles[cells] = resting.title
            else:
                job.say(f"{cells.title} is another of the phases under strain")
        except UnstableError as error:
            job.say(f"{cells.title} is not learnt: {error}")

    first = phases[0].cells
    try:
        resting = _at_rest(first, precise, random)
        add(resting, first.motif.spacing)
        titles[first] = resting.title
    except UnstableError as error:
        raise job.no_crystal(first.motif.name, first.elements, str(error)) from None
    for phase in phases[1:]:
        add_lesser(phase.cells, phase.cells.motif.spacing)
    shares = {titles.get(each.cells, each.cells.title): each.share for each in phases}
    if not job.budget.allows_dynamics:  # the rest need many relaxations
        return Sampled(sources, unseen, shares)
    for interface in interfaces_of([each.cells for each in sources]):
        add_lesser(interface, first.motif.spacing, is_at_rest=True)
    relax = partial(relaxed, model=precise, nearest=sources[0].nearest)
    scale = first.motif.spacing / resting.motif.spacing
    if vacant := vacant_sublattice(job.structure, resting, scale):
        job.say(f"{vacant.share:.1%} of the sites of {resting.title} are vacant")
        add_lesser(Vacancies(resting, vacant, relax), first.motif.spacing, is_at_rest=True)
    if solutes := phases[0].interstitials:
        add_lesser(Interstitials(resting, solutes, relax), first.motif.spacing, is_at_rest=True)
    count, host = len(sources), resting.host()
    if host and (host := host.relaxed(precise, random)):
        add_lesser(host, first.motif.spacing, is_at_rest=True)
        sources[:] = sources[count:] + sources[:count]
    return Sampled(sources, unseen, shares)


def sample_surfaces(
    job: CalibrationJob,
    crystals: list[Frames],
    refused: Collection[str],
    precise: Probe,
    random: np.random.Generator,
) -> list[SurfaceFrames]:
    """Sample the commonest flat ones of the structure, but for those whose titles are `refused`."""
    if not job.request.learns_surfaces or job.precise.is_network or not job.budget.allows_dynamics:
        return []
    facets = [
        (share, surface, crystal)
        for crystal in crystals
        if crystal.cells.is_phase
        for surface, share in common_surfaces(job.structure, crystal.cells, 1 + crystal.swelling)
        if surface.title not in refused
    ]
    found = []
    for share, surface, crystal in sorted(facets, key=lambda each: -each[0])[:MOST_SURFACES]:
        job.say(f"sampling {surface.title}, which would make {share:.0%} of the structure precise")
        try:
            found.append(SurfaceFrames(surface, crystal, precise, random))
        except InputError as error:
            job.say(f"{surface.title} stays precise: {error}")
    return found


def _at_rest(cells: Cells, precise: Probe, random: np.random.Generator) -> Cells:
    if (resting := cells.relaxed(precise, random)) is None:
        within = f"{FARTHEST:.0%} of {cells.motif.cell[0, 0]:.3f} Å"
        raise UnstableError(f"it has no lattice constant within {within}")
    return resting
