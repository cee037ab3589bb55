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
LEAST_BULK = 0.03  # eV/Å that are allowed there in any case
LARGE_ERROR = 0.15  # of the forces themselves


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


class Calibration(msgspec.Struct):
    """What a run takes from calibration.json. Forces are root mean squares, in meV/Å."""

    format: str
    bulk_force_error: float
    bulk_force: float = math.inf
    temperature: float | None = None  # K
    fast_model: str = "EAM"
    switching: str = ""  # its descriptors and its aggregate
    thresholds: dict[str, float] = {}

    @property
    def is_poor(self) -> bool:
        return self.bulk_force_error > max(LARGE_ERROR * self.bulk_force, 1e3 * LEAST_BULK)


def audit_problems(keys: AuditKeys) -> Iterator[str]:
    if keys.mode not in MODES:
        yield f'audit.mode is {keys.mode!r}. Choose "warn", "stop" or "off".'
    if "\0" in keys.frames:
        yield f'audit.frames is {keys.frames!r}. Give the name of a file, or "" to save none.'
    for name in Tolerances._fields:
        if (value := getattr(keys, name)) is not None and not value > 0:
            yield f"audit.{name} is {value}. Give a number above 0, or inf to accept any error."


def tolerances_of(keys: AuditKeys, calibration: Calibration | None) -> Tolerances:
    """They grow with the calibration's error, but a poor fit earns no more than a fair one."""
    found = Tolerances()
    if calibration is not None:
        most = LARGE_ERROR * calibration.bulk_force / BULK_MARGIN
        error = min(calibration.bulk_force_error, most) / 1e3
        bulk, peak = max(BULK_MARGIN * error, LEAST_BULK), max(PEAK_MARGIN * error, found.force)
        found = found._replace(bulk_force=bulk, force=peak)
    given = {name: getattr(keys, name) for name in Tolerances._fields}
    return found._replace(**{name: value for name, value in given.items() if value is not None})


def read_calibration(folder: Path, fast_kind: str) -> Calibration | None:
    """Return that of the folder, if it has one of such a fast model."""
    try:
        found = msgspec.json.decode((folder / CALIBRATION).read_bytes(), type=Calibration)
    except (OSError, ValueError, RecursionError, msgspec.MsgspecError):
        return None  # the set-up needs no such file, and the defaults serve
    is_ours = (found.format, found.fast_model) == ("apserver calibration", fast_kind)
    return found if is_ours and math.isfinite(found.bulk_force_error) else None
