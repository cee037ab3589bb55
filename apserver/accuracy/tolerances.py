"""The [audit] table, and the tolerances that it comes to."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

MODES = "warn", "stop", "off"
CALIBRATION = "calibration.json"
# Times the calibration's force error in the bulk: the rms there, and the most on any one atom.
BULK_MARGIN, PEAK_MARGIN = 2.0, 20.0


class AuditKeys(msgspec.Struct):
    """The [audit] table."""

    mode: str = "warn"
    frames: str = "apserver-audit.extxyz"
    bulk_force: float | None = None
    force: float | None = None
    force_at_rest: float | None = None
    energy: float | None = None
    stress: float | None = None


class Tolerances(NamedTuple):
    """The largest errors that draw no warning."""

    bulk_force: float = 0.06  # eV/Å, the rms of the components in ordinary crystal
    force: float = 1.0  # eV/Å, on any one atom
    force_at_rest: float = 0.25  # the same, where the forces themselves have all but vanished
    energy: float = 0.035  # eV, of one defect
    stress: float = 0.7  # GPa


class _Calibrated(msgspec.Struct):
    """What the tolerances take from calibration.json."""

    format: str
    bulk_force_error: float  # meV/Å
    fast_model: str = "EAM"


def audit_problems(keys: AuditKeys) -> Iterator[str]:
    if keys.mode not in MODES:
        yield f'audit.mode is {keys.mode!r}. Choose "warn", "stop" or "off".'
    if "\0" in keys.frames:
        yield f'audit.frames is {keys.frames!r}. Give the name of a file, or "" to save none.'
    for name in Tolerances._fields:
        if (value := getattr(keys, name)) is not None and not value > 0:
            yield f"audit.{name} is {value}. Give a number above 0, or inf to accept any error."


def tolerances_of(keys: AuditKeys, bulk_error: float | None) -> Tolerances:
    """`bulk_error` is the calibration's, in eV/Å."""
    found = Tolerances()
    if bulk_error is not None:
        bulk, peak = max(BULK_MARGIN * bulk_error, 0.03), max(PEAK_MARGIN * bulk_error, found.force)
        found = found._replace(bulk_force=bulk, force=peak)
    given = {name: getattr(keys, name) for name in Tolerances._fields}
    return found._replace(**{name: value for name, value in given.items() if value is not None})


def calibrated_error(folder: Path, fast_kind: str) -> float | None:
    """Return the bulk's force error in eV/Å, if the folder has a calibration of such a model."""
    try:
        report = msgspec.json.decode((folder / CALIBRATION).read_bytes(), type=_Calibrated)
    except (OSError, ValueError, RecursionError, msgspec.MsgspecError):
        return None  # the set-up needs no such file, and the defaults serve
    is_ours = (report.format, report.fast_model) == ("apserver calibration", fast_kind)
    return (
        report.bulk_force_error / 1e3
        if is_ours and math.isfinite(report.bulk_force_error)
        else None
    )
