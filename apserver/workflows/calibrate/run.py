"""A whole calibration, step by step."""

import sys
import time
from contextlib import closing
from itertools import islice
from pathlib import Path

import msgspec
import numpy as np

from apserver.formats.structure import read_structure
from apserver.formats.text import find_potential
from apserver.models.contract import Model
from apserver.models.registry import Role, check_roles, read_model
from apserver.parallel.engine import Engine
from apserver.runtime.cores import checked_cores
from apserver.runtime.team import Team
from apserver.setup.config import read_config
from apserver.setup.inputs import inputs_with
from apserver.setup.loading import Setup
from apserver.switching.settings import Part, Switching
from apserver.workflows.bulk.crystal import Crystal, repeated
from apserver.workflows.bulk.dynamics import thermal_frames
from apserver.workflows.calibrate import output
from apserver.workflows.calibrate.fitting import Fit, Fitter
from apserver.workflows.calibrate.report import Report
from apserver.workflows.calibrate.request import Request, bulk_of, check_request, solutes_of
from apserver.workflows.calibrate.thresholds import Chooser, Evidence
from apserver.workflows.calibrate.validation import validate
from apserver.workflows.check.run import without_running_warnings

COMMAND = Path("apserver calibrate")  # stands for a configuration in the working folder
THERMAL_FRAMES = 30  # of some 2,000 atoms, for the thresholds


def calibrate(request: Request, cores: int | None) -> Report:
    """Write the folder, with progress on standard error."""
    start, cores = time.monotonic(), checked_cores(cores)

    def say(text: str) -> None:
        print(f"[{time.monotonic() - start:4.0f} s] {text}", file=sys.stderr, flush=True)

    check_request(request)
    with output.drafting(request.folder, request.structure) as draft, without_running_warnings():
        structure = read_structure(request.structure, request.types)
        precise = _read(request.precise, "precise")
        own = _read(request.fast, "fast") if request.fast else None
        if own:
            check_roles(own, precise)
        precise.check_covers(structure.elements)

        bulk = bulk_of(structure, request)
        solutes = solutes_of(structure, bulk, request, (own or precise).elements)
        crystal = Crystal(structure, bulk, tuple(e for e in structure.elements if e not in solutes))
        say(
            f"the bulk is {bulk.lattice.name} {''.join(crystal.elements)} with a = "
            f"{bulk.constant:.3f} Å"
            + (f"; {', '.join(solutes)} will be precise and is not fitted" if solutes else "")
        )
        with closing(Team(cores)) as team:
            fit = Fitter(request, crystal, precise, team, say).fit(own, draft)
            say("choosing the thresholds")
            fast_name = output.copy_in(own.path, draft) if own else output.FITTED
            engine, evidence = Engine(fit.model, precise, team), _evidence(fit, request)
            switching = Chooser(engine, request, structure, evidence, solutes).choose()
            _bring_along(switching, draft)

            output.write_structure(draft / output.STRUCTURE, structure)
            given = fast_name, fit.offsets, output.copy_in(precise.path, draft), switching
            (draft / output.CONFIG).write_text(
                output.config_text(*given, request.temperature), "utf-8"
            )
            say("measuring the errors on frames that were not fitted")
            path = draft / output.CONFIG
            inputs = inputs_with(path, read_config(path), fit.model, precise)
            with closing(Setup(lambda: inputs, cores)) as setup:
                report = validate(setup, request, fit, solutes, draft / output.PLOTS)
        warnings = report.structure.warnings
        warnings[:] = [each.replace(str(draft), str(request.folder)) for each in warnings]
        (draft / output.REPORT).write_bytes(
            msgspec.json.format(msgspec.json.encode(report)) + b"\n"
        )
    say("done")
    return report


def _read(name: str, role: Role) -> Model:
    return read_model([find_potential(name, COMMAND, f"--{role}")], role)


def _evidence(fit: Fit, request: Request) -> Evidence:
    """The bulk will move under the fast model, so that is what the thresholds must clear."""
    sites, random = repeated(fit.sites, (2, 2, 2)), np.random.default_rng([request.seed, 1])
    frames = thermal_frames(
        lambda frame: fit.fast(frame).forces, sites, request.temperature, random
    )
    constant = float(fit.sites.cell[0, 0] / fit.crystal.cells[0])
    return Evidence(fit.crystal.lattice, constant, sites, list(islice(frames, THERMAL_FRAMES)))


def _bring_along(switching: Switching, draft: Path) -> None:
    """Copy the files of the user's own descriptors into the folder."""
    parts: list[str | Part] = []
    for part in switching.parts:
        if part.is_custom:
            path, _, name = part.name.rpartition(":")
            part.name = f"{output.copy_in(Path(path), draft)}:{name}"
        parts.append(part)
    switching.descriptor = parts
