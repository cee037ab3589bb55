"""Warn of files from different calibrations, and of thresholds that look mistyped."""

import re
from collections.abc import Iterator
from pathlib import Path

from apserver.accuracy.tolerances import CALIBRATION, Calibration
from apserver.method.seam.file import SeamFile
from apserver.models.contract import Model, digest_of
from apserver.models.triplets.model import TripletsModel
from apserver.switching.descriptors.novelty_file import novelty_of
from apserver.switching.settings import NOVELTY_STEP, PEAK_RANGE, PartWithSource, Switching

MISTYPED = 5.0  # times the calibrated value, or a part of it; a slipped decimal point gives 10
THRESHOLDS = "g_lo", "g_hi", "d_lo", "d_hi", "r_hi"
ONE_CALIBRATION = "Use the files of one calibration together, or run apserver calibrate again."


def file_warnings(
    settings: Switching,
    fast: Model,
    precise: Model,
    seam: tuple[Path, SeamFile] | None,
    calibration: Calibration | None,
) -> Iterator[str]:
    for role, model in (("fast", fast), ("precise", precise)) if seam else ():
        if seam and seam[1].fitted_to.get(role) != model.digest:
            yield _fitted_to_another(seam[0], role, model)
    if not isinstance(fast, TripletsModel) or not (kelvin := fitted_temperature(fast.file.source)):
        return  # no calibration has written it
    known = fast.file.fitted_to
    if known.get("precise", precise.digest) != precise.digest:
        yield _fitted_to_another(fast.path, "precise", precise)
    part = next((each for each in settings.parts if each.name == "novelty"), None)
    if not isinstance(part, PartWithSource):
        yield (
            f'{fast.path} was fitted only to what the descriptor "novelty" leaves fast, but '
            "switching.descriptor has no such part. Restore the calibration's [switching]."
        )
    else:
        # An older file has no digest, but its inner radius comes from the same frames.
        own = novelty_of(part)
        is_alike = (own.elements, own.basis.inner) == (fast.elements, fast.file.basis.inner)
        if not is_alike or known.get("novelty", digest := digest_of(part.source)) != digest:
            yield f"{fast.path} and {part.path} are of different calibrations. {ONE_CALIBRATION}"
    if calibration and calibration.temperature and f"{calibration.temperature:g}" != f"{kelvin:g}":
        yield (
            f"{fast.path} was fitted at {kelvin:g} K, but the {CALIBRATION} that sets the audit's "
            f"tolerances is for {calibration.temperature:g} K. {ONE_CALIBRATION}"
        )


def _fitted_to_another(path: Path, role: str, model: Model) -> str:
    return f"{path} was fitted to another {role} model than {model.path}. {ONE_CALIBRATION}"


def threshold_warnings(
    settings: Switching, fast: Model, calibration: Calibration | None
) -> Iterator[str]:
    """The calibration's values count only while the descriptor and the aggregate are its own."""
    known = _calibrated_thresholds(settings, fast, calibration)
    for key, right in known.items():
        value = getattr(settings, key, None)
        if (
            key in THRESHOLDS
            and value is not None
            and not right / MISTYPED < value < right * MISTYPED
        ):
            yield (
                f"switching.{key} is {value:g}, where the calibration chose {right:g}. If that is "
                "a slip of the pen, correct it."
            )
            return
    if settings.aggregate == "peak" and settings.d_hi > 1:
        yield (
            f"switching.d_hi is {settings.d_hi:g}, but a lone defect has a peak of at most 1, so "
            "it never turns precise. Give a value below 1."
        )


def _calibrated_thresholds(
    settings: Switching, fast: Model, calibration: Calibration | None
) -> dict[str, float]:
    known = dict(calibration.thresholds) if calibration else {}
    if calibration and calibration.switching != kind_of(settings):
        known = {}
    is_fitted = isinstance(fast, TripletsModel) and fitted_temperature(fast.file.source)
    if not known and is_fitted and kind_of(settings) == "novelty, peak":
        known = dict(zip(THRESHOLDS, (*NOVELTY_STEP, *PEAK_RANGE, fast.reach), strict=True))
    return {key: value for key, value in known.items() if value > 0}


def kind_of(settings: Switching) -> str:
    return ", ".join(
        [*(part.name.rpartition(":")[2] for part in settings.parts), settings.aggregate]
    )


def fitted_temperature(source: str) -> float | None:
    """Return that which a calibration has named in a file's line of credit, K."""
    found = re.match(r"Fitted at ([\d.]+) K to ", source)
    return float(found[1]) if found else None
