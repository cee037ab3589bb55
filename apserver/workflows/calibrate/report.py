"""A calibration's errors on frames that it did not fit: stored as JSON, and shown as text."""

import msgspec

from apserver.accuracy.findings import Findings, as_text, errors_as_text, parameters_as_text

SAFE = 100.0  # meV/Å


class RestingCrystal(msgspec.Struct):
    """A model's crystal at rest, in Å and GPa."""

    lattice_constant: float
    c11: float
    c12: float
    c44: float


class HeldFast(msgspec.Struct):
    """The fast model by itself, in warm pieces of the structure's boundaries and defects."""

    force_error: float  # meV/Å, root mean square of the components, as far as they are precise
    of_cores: float  # that of the atoms which the descriptor takes for defects
    is_stable: bool


class TimeSteps(msgspec.Struct):
    """What r-RESPA may take."""

    period: float  # fs, the shortest of the crystal's vibrations
    inner: float  # fs
    inner_steps: int  # in the longest outer step that is safe
    drift: float | None  # eV/ps for each atom; None if the outer step goes by the period alone


class Report(msgspec.Struct, kw_only=True):
    """The contents of calibration.json."""

    format: str = "apserver calibration"
    version: int = 1
    temperature: float
    seed: int
    lattice: str
    elements: list[str]
    solutes: list[str]
    fast: RestingCrystal | None
    precise: RestingCrystal
    stable_at: float  # K
    is_stable: bool
    bulk_force: float  # meV/Å, root mean square of the components
    bulk_force_error: float
    gap_scatter: float  # meV, without the seam term
    gap_scatter_with_seam: float
    slab: Findings  # a thermal (001) slab
    slab_without_seam: Findings
    structure: Findings
    fast_model: str = "EAM"
    has_seam: bool = True  # without one, the figures with and without it are the same
    switching: str = ""  # the descriptors and the aggregate
    parameters: dict[str, float] = {}  # of the precise model's cell at rest, Å and degrees
    thresholds: dict[str, float] = {}  # by which a run knows a mistyped one
    phases: dict[str, float] = {}  # the share of the structure's atoms in each
    surfaces: dict[str, str] = {}  # the common flat ones, with why one stays precise
    held_fast: HeldFast | None = None
    time_steps: TimeSteps | None = None


def report_text(report: Report) -> str:
    lines = [f"{'At rest':12}{'a (Å)':>9}{'C11':>9}{'C12':>9}{'C44 (GPa)':>11}"]
    for name, model in (("precise", report.precise), ("fast", report.fast)):
        if model is not None:
            lines.append(
                f"  {name:10}{model.lattice_constant:9.4f}{model.c11:9.1f}{model.c12:9.1f}"
                f"{model.c44:11.1f}"
            )
    if len(report.parameters) > 1:
        lines.append(f"The precise model's cell has {parameters_as_text(report.parameters)}.")
    if len(report.phases) > 1:
        listed = "; ".join(f"{share:.0%} is {name}" for name, share in report.phases.items())
        lines.append(f"That is the first of the phases. Of the structure, {listed}.")
    for name, fault in report.surfaces.items():
        fate = f"stays precise, since {fault}" if fault else "is fast where it is flat"
        lines.append(f"T{name[1:]} {fate}.")
    lines += [
        f"The fast model is {'stable' if report.is_stable else 'NOT stable'} at "
        f"{report.stable_at:g} K.",
        *([_of_held_fast(report.held_fast)] if report.held_fast else []),
        *([_of_time_steps(report.time_steps)] if report.time_steps else []),
        "",
        f"On frames at {report.temperature:g} K that were not fitted:",
        f"Bulk force error: {report.bulk_force_error:.1f} meV/Å, of forces of "
        f"{report.bulk_force:.0f}",
        f"Scatter of the energy gap: {report.gap_scatter_with_seam:.1f} meV"
        + (f" ({report.gap_scatter:.1f} without the seam term)" if report.has_seam else ""),
        "Force error in a test slab, in meV/Å:",
        *errors_as_text(report.slab),
    ]
    if report.has_seam and (seam := report.slab_without_seam.force_errors.get("seam")):
        lines.append(
            f"  {'the seam without its term':30}{seam.atoms:9.0f}{seam.rms:9.1f}{seam.largest:9.1f}"
        )
    return "\n".join([*lines, "", "Your structure:", as_text(report.structure)])


def _of_time_steps(steps: TimeSteps) -> str:
    if steps.inner_steps == 1:
        return f"No outer step of r-RESPA is safe here. Use one time step, of {steps.inner:g} fs."
    start = f"r-RESPA may take {steps.inner_steps} inner steps of {steps.inner:g} fs"
    if steps.drift is None:
        return f"{start}. That goes by the shortest period, {steps.period:.0f} fs, and is untried."
    return f"{start}. Your structure then drifts by {steps.drift:.0e} eV an atom per ps."


def _of_held_fast(held: HeldFast) -> str:
    if not held.is_stable:
        return "Held fast, the defects of your structure are NOT stable, so they must not move."
    return (
        f"Held fast, the defects of your structure are stable, and off by {held.force_error:.0f} "
        f"meV/Å ({held.of_cores:.0f} in their cores)."
        + " That is too much to let them move."
        * (held.force_error > SAFE)
    )
