"""What a check or a look of the audit has found, as data and as text."""

import textwrap

import msgspec

GROUPS = {
    "fast": "fast atoms",
    "mixed": "mixed atoms",
    "precise": "precise atoms",
    "seam": "within 2.5 Å of a mixed atom",
    "defect": "defect atoms",
}
AT_REST = "  (The atoms are at rest. For the errors in a run, give check FRAMES or --temperature.)"


class ForceError(msgspec.Struct):
    """The error of the force components of some atoms, against the precise model alone."""

    atoms: float  # in a frame
    rms: float  # meV/Å
    largest: float


class Lattices(msgspec.Struct):
    """The lattice constants a, in Å. A model has None if it has no equilibrium nearby."""

    name: str
    structure: float
    fast: float | None
    precise: float | None
    parameters: dict[str, dict[str, float]] = {}  # by model: those that the symmetry leaves free


class Deviation(msgspec.Struct):
    """An error and the precise value, in the frame where it is worst for its tolerance."""

    frame: int
    error: float
    precise: float


class Vacancy(msgspec.Struct):
    """A vacancy's energy, in eV above as many average atoms of the perfect crystal."""

    element: str
    energy: float
    precise: float
    least_switch: float  # λ among its neighbours
    site: str = ""
    is_learnt: bool = False  # as a common one, which is meant to be fast


class Barrier(msgspec.Struct):
    """The energy half way through a vacancy's jump, in eV above the vacancy."""

    element: str
    length: float  # Å, of the jump
    energy: float
    precise: float


class Phonons(msgspec.Struct):
    """The frequencies of the perfect crystal, in THz."""

    highest: float
    error: float  # the largest
    entropy_error: float  # k an atom, at high temperature


class MeltingShift(msgspec.Struct):
    """By how much the melting point lies above the precise model's, in K."""

    temperature: float  # at which that was estimated
    shift: float
    uncertainty: float  # one standard error


class Slip(msgspec.Struct):
    """The energy along the easiest path of rigid slip, in mJ/m²."""

    barrier: float
    error: float  # the largest


class Probes(msgspec.Struct):
    """What the studies of the perfect crystal have found."""

    crystal: str
    vacancies: list[Vacancy]
    slip: Slip | None  # a sheet has none
    strains: dict[str, float]  # by load: up to which the stress is right
    temperature: float | None  # K, up to which the forces are right
    fast_temperature: float | None  # and up to which most of the crystal is fast
    barrier: Barrier | None = None
    phonons: Phonons | None = None
    melting: MeltingShift | None = None
    left_out: list[str] = []  # what was not tried, and why
    phase: str = ""  # with its elements, if there are several
    site_error: float | None = None  # eV; in a random alloy, the rms of a vacancy's over its sites


class RunCost(msgspec.Struct):
    """What a run of the structure needs."""

    core_hours: float  # for a million steps
    memory: float | None  # GB, by estimate; None with a network

    def __str__(self) -> str:
        memory = f", and about {self.memory:.1f} GB of memory" if self.memory else ""
        return f"A million steps need {float(f'{self.core_hours:.2g}'):,g} core-hours{memory}."


class RadiusTrial(msgspec.Struct):
    """The energies of the user's frames above the first, in eV, with one r_hi."""

    radius: float  # Å
    precise_atoms: int  # the most that need the precise model, in any frame
    differences: list[float]
    error: float  # the largest


class Convergence(msgspec.Struct):
    """How those energies approach the precise model's as r_hi grows."""

    precise: list[float]
    trials: list[RadiusTrial]
    allowed: float  # eV
    enough: float | None  # Å, the least radius from which the error stays within that


class FreeEnergy(msgspec.Struct):
    """What must be added to the set-up's free energy to give the precise model's."""

    temperature: float  # K
    correction: float  # eV, of the whole system
    uncertainty: float  # one standard error
    atoms: int
    frames: int
    counted_frames: float  # their effective number in the exponential mean
    overlaps: bool  # whether that is enough; otherwise the gap is taken to be Gaussian


class Findings(msgspec.Struct):
    """All that `apserver check` reports."""

    frames: int = 0
    is_at_rest: bool = True  # most atoms feel no force, in every frame
    precise_force: float = 0.0  # meV/Å, root mean square
    force_errors: dict[str, ForceError] = {}
    energy_gaps: dict[str, float] = {}  # eV, with the offset
    lattice: Lattices | None = None
    force_derivative_error: float | None = None  # eV/Å
    virial_derivative_error: float | None = None  # eV an atom
    precise_share: float = 0.0
    speed_up: float | None = None
    stress: Deviation | None = None  # GPa, the largest component
    energy_difference: Deviation | None = None  # eV, from the first frame
    probes: Probes | None = None
    other_probes: list[Probes] = []  # of a calibration's further phases
    cost: RunCost | None = None
    convergence: Convergence | None = None
    free_energy: FreeEnergy | None = None
    is_speed_up_estimated: bool = False
    precise_model: str = "ACE"
    left_out: str = ""
    warnings: list[str] = []


def errors_as_text(findings: Findings) -> list[str]:
    lines = [f"  {'':30}{'atoms':>9}{'rms':>9}{'largest':>9}"]
    for key, name in GROUPS.items():
        error = findings.force_errors.get(key)
        numbers = f"{error.atoms:9.0f}{error.rms:9.1f}{error.largest:9.1f}" if error else f"{0:9}"
        lines.append(f"  {name:30}{numbers}")
    return lines


def _probes_as_text(probes: Probes) -> list[str]:
    lines = [
        f"A vacancy on the {each.site} has {each.energy:.3f} eV, for {each.precise:.3f}."
        for each in probes.vacancies
    ]
    if lines:
        lines.append("  That counts from as many mean atoms of the perfect crystal.")
    if probes.site_error is not None:
        lines.append(
            f"From site to site of the alloy, a vacancy is off by {probes.site_error:.3f} eV rms."
        )
    if jump := probes.barrier:
        lines.append(
            f"The barrier of a vacancy's jump ({jump.element}, {jump.length:.2f} Å, half way) is "
            f"{jump.energy:.3f} eV, for {jump.precise:.3f}."
        )
    if phonons := probes.phonons:
        lines.append(
            f"The phonons are off by up to {phonons.error:.2f} THz, of {phonons.highest:.2f}, and "
            f"their entropy by {phonons.entropy_error:+.4f} k an atom."
        )
    strains = ", ".join(f"{most:.1%} in {name}" for name, most in probes.strains.items())
    if slip := probes.slip:
        lines.append(f"Slip is off by up to {slip.error:.0f} mJ/m², of {slip.barrier:.0f}.")
    lines.append(f"The stress holds up to a strain of {strains}.")
    if probes.temperature is not None:
        lines.append(
            f"As far as heat was tried, the forces hold up to {probes.temperature:.0f} K, and the "
            f"crystal is fast up to {probes.fast_temperature:.0f} K."
        )
    if melting := probes.melting:
        lines.append(
            f"The melting point is {melting.shift:+.0f} ± {melting.uncertainty:.0f} K from the "
            f"precise model's, as estimated at {melting.temperature:g} K."
        )
    lines += [f"Not tried: {each}." for each in probes.left_out]
    crystal = probes.phase or f"{probes.crystal} crystal"
    title = f"\nIn perfect {crystal}, beside the precise model alone:"
    return [title, *(f"  {line}" for line in lines)]


def parameters_as_text(parameters: dict[str, float], digits: int = 4) -> str:
    return ", ".join(
        f"{name} = {value:.{digits}f} Å" if name in "abc" else f"{name} = {value:.2f}°"
        for name, value in parameters.items()
    )


def _lattice_as_text(lattice: Lattices | None) -> list[str]:
    if lattice is None:
        return ["Lattice mismatch: not measured; that needs a crystal, and no network"]
    fast, precise = (f"{a:.4f}" if a else "none" for a in (lattice.fast, lattice.precise))
    strain = f" ({lattice.structure / lattice.precise - 1:+.1%})" if lattice.precise else ""
    mismatch = ""
    if lattice.fast and lattice.precise:
        mismatch = f" ({lattice.fast / lattice.precise - 1:+.3%})"
    if len(lattice.parameters.get("precise", ())) <= 1:
        return [
            f"Lattice constant ({lattice.name}) in Å: fast {fast}, precise {precise}{mismatch}, "
            f"structure {lattice.structure:.3f}{strain}"
        ]
    return [
        f"Lattice parameters ({lattice.name}) at rest:",
        *(f"  {name:10}{parameters_as_text(own)}" for name, own in lattice.parameters.items()),
        f"  At the structure's volume, a = {lattice.structure:.3f} Å{strain}",
    ]


def _convergence_as_text(found: Convergence) -> list[str]:
    highest = max(range(len(found.precise)), key=lambda k: abs(found.precise[k]))
    rows = (
        f"  {each.radius:8.1f}{each.precise_atoms:15}{each.differences[highest]:13.4f}"
        f"{each.error:+15.4f}"
        for each in found.trials
    )
    own = zip(found.trials[0].differences, found.precise, strict=True)
    of_frames = [
        f"  {number:8}{ours:13.4f}{precise:15.4f}{ours - precise:+10.4f}"
        for number, (ours, precise) in enumerate(own, 1)
    ]
    within = f"keeps the {len(found.precise)} difference(s) within {found.allowed:.3f} eV."
    return [
        "\nEach frame above as many mean atoms of frame 0, in eV:",
        f"  {'frame':>8}{'this set-up':>13}{'precise model':>15}{'error':>10}",
        *of_frames,
        "\nEnergies above frame 0, in eV, as the radius grows:",
        f"  {'r_hi (Å)':>8}{'precise atoms':>15}{f'frame {highest + 1}':>13}{'largest error':>15}",
        *rows,
        f"  {'the precise model alone':23}{found.precise[highest]:13.4f}",
        f"  r_hi = {found.enough:g} {within}" if found.enough else f"  None of these {within}",
    ]


def _free_energy_as_text(found: FreeEnergy) -> list[str]:
    each = 1e3 / found.atoms
    lines = [
        f"\nAt {found.temperature:g} K, add {found.correction:+.4f} ± {found.uncertainty:.4f} eV "
        f"({each * found.correction:+.3f} ± {each * found.uncertainty:.3f} meV an atom) to the "
        "free energy for that of the precise model."
    ]
    if not found.overlaps:
        lines.append(
            f"  The frames overlap too little with that model's: in effect, "
            f"{found.counted_frames:.1f} of {found.frames} count. So this holds only if the "
            "energy's error is Gaussian."
        )
    return lines


def as_text(findings: Findings) -> str:
    kind = findings.precise_model
    lines = [findings.left_out] if findings.left_out else []
    if findings.frames:
        lines += [
            f"Force error against all-{kind} in meV/Å, over {findings.frames} frame(s) whose "
            f"forces are {findings.precise_force:.0f} rms:",
            *errors_as_text(findings),
            *([AT_REST] if findings.is_at_rest else []),
        ]
    if findings.force_derivative_error is not None:
        lines += [
            f"Finite differences: force off by {findings.force_derivative_error:.1e} eV/Å, virial "
            f"by {findings.virial_derivative_error:.1e} eV an atom",
        ]
    if stress := findings.stress:
        lines.append(
            f"Stress: off by {stress.error:.2f} GPa of {stress.precise:.2f}, "
            f"in frame {stress.frame}"
        )
    if energy := findings.energy_difference:
        lines.append(
            f"Energy above frame 0: off by {energy.error:+.3f} eV of {energy.precise:.3f}, in "
            f"frame {energy.frame}"
        )
    gaps = ", ".join(f"{name} {1e3 * gap:+.1f}" for name, gap in findings.energy_gaps.items())
    lines.append(f"Energy gap (fast - precise, with the offset) in meV: {gaps}")
    lines += _lattice_as_text(findings.lattice)
    if findings.speed_up is not None:
        lines.append(
            f"{'Estimated' if findings.is_speed_up_estimated else 'Expected'} speed-up over "
            f"all-{kind}: {findings.speed_up:.1f}, with "
            f"{findings.precise_share:.1%} of the atoms needing {kind}"
        )
    lines += [str(findings.cost)] if findings.cost else []
    lines += _convergence_as_text(findings.convergence) if findings.convergence else []
    lines += _free_energy_as_text(findings.free_energy) if findings.free_energy else []
    for probes in filter(None, [findings.probes, *findings.other_probes]):
        lines += _probes_as_text(probes)
    lines += [
        "",
        *(
            textwrap.fill(
                f"warning: {each}",
                100,
                subsequent_indent="  ",
                break_long_words=False,
                break_on_hyphens=False,
            )
            for each in findings.warnings
        ),
    ]
    lines.append(f"{len(findings.warnings)} warning(s)." if findings.warnings else "No warnings.")
    return "\n".join(lines)


class AuditFigures(msgspec.Struct):
    """What one look of the audit comes to, for the log, the status and the run record."""

    request: int
    bulk_force_error: float  # eV/Å, rms
    largest_force_error: float
    mean_gap: float  # eV
    largest_gap: float
    stress_error: float  # GPa
    excess: float  # the worst error, as a share of its tolerance

    def __str__(self) -> str:
        return (
            f"audit at request {self.request}: forces off by {1e3 * self.bulk_force_error:.1f} "
            f"meV/Å in the bulk and by up to {1e3 * self.largest_force_error:.0f}, gaps of up to "
            f"{1e3 * self.largest_gap:.0f} meV, stress off by {self.stress_error:.2f} GPa; the "
            f"worst is {self.excess:.0%} of its tolerance"
        )
