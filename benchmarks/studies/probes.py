"""The figures that the probes of `apserver check` have found at the end of the calibration."""

from collections.abc import Iterator

import msgspec
from limits import Figure, Result
from subject import Subject

from apserver.accuracy.findings import Findings


def probes(subject: Subject) -> Iterator[Result]:
    findings = msgspec.convert(subject.report["structure"], Findings)
    yield Figure.GAIN.found(findings.speed_up)
    yield Figure.RADIUS.found(subject.report["thresholds"]["r_hi"])
    yield Figure.CUTOFF.found(subject.system.setup.engine.fast.reach)
    for key in ("c11", "c12", "c44") * (not subject.cells.motif.is_sheet):
        yield Figure.ELASTIC.found(subject.report["fast"][key], subject.report["precise"][key])
    for phase in filter(None, [findings.probes, *findings.other_probes]):
        if phase.phonons:
            yield Figure.PHONON.found(phase.phonons.error, scale=phase.phonons.highest)
        if phase.slip:
            yield Figure.SLIP.found(phase.slip.error, scale=phase.slip.barrier)
        if phase.melting:
            yield Figure.MELTING.found(phase.melting.shift)
        if phase.barrier:
            yield Figure.BARRIER.found(phase.barrier.energy, phase.barrier.precise)
        if phase.site_error is None:  # those of a random alloy are not relaxed
            yield from (Figure.VACANCY.found(each.energy, each.precise) for each in phase.vacancies)
