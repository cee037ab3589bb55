"""A whole calibration."""

import shutil
from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np
from threadpoolctl import threadpool_limits

from apserver.formats.structure import read_structure
from apserver.models.budget import budget_for
from apserver.models.registry import check_roles, find_model
from apserver.runtime.cores import checked_cores
from apserver.runtime.progress import Progress
from apserver.runtime.team import Team
from apserver.setup.config import read_config
from apserver.setup.inputs import inputs_with
from apserver.setup.loading import start_system
from apserver.workflows.calibrate import output
from apserver.workflows.calibrate.job import CalibrationJob
from apserver.workflows.calibrate.paper.run import calibrate_paper
from apserver.workflows.calibrate.report import Report
from apserver.workflows.calibrate.request import CalibrationRequest, check_request
from apserver.workflows.calibrate.starters import write_starters
from apserver.workflows.calibrate.time_steps import time_steps_of
from apserver.workflows.calibrate.triplets import labels
from apserver.workflows.calibrate.triplets.run import calibrate_triplets
from apserver.workflows.calibrate.validation import calibration_of, validate
from apserver.workflows.check.run import without_running_warnings

COMMAND = Path("apserver calibrate")  # stands for a configuration in the working folder


def calibrate(
    request: CalibrationRequest, cores: int | None, progress: Progress
) -> tuple[Report, list[str]]:
    """Write the folder. Return the report, and the commands for a brief run in the folder."""
    cores, say = checked_cores(cores), progress.say
    check_request(request)
    with output.drafting(request.folder, request.structure) as draft, without_running_warnings():
        structure = read_structure(request.structure, request.types)
        precise = find_model(request.precise, COMMAND, "--precise", options=request.options)
        precise.check_device()
        own = find_model(request.fast, COMMAND, "--fast", "fast") if request.fast else None
        if not budget_for(precise).allows_dynamics and request.is_paper:
            say(f"{request.paper_options[0]} runs all dynamics with {precise.kind}, for hours")
        if own:
            check_roles(own, precise)
        precise.check_covers(structure.elements)
        # BLAS's own threads would make the fit's last digits depend on the cores.
        with closing(Team(cores)) as team, threadpool_limits(1):
            job = CalibrationJob(request, structure, precise, own, draft, team, say, progress.show)
            outcome = calibrate_paper(job) if request.is_paper else calibrate_triplets(job)
            calibration = calibration_of(job, outcome)

        output.write_structure(draft / output.STRUCTURE, structure)
        path = draft / output.CONFIG
        precise_keys = precise.config_keys(lambda file: output.copy_in(file, draft))
        text = output.config_text(
            outcome.fast_keys, precise_keys, outcome.switching, request.temperature
        )
        path.write_text(text, "utf-8")
        say("measuring the errors on frames that were not fitted", 0.85)
        inputs = inputs_with(path, read_config(path), outcome.model, precise)
        inputs = inputs._replace(calibration=calibration)
        with closing(start_system(lambda: inputs, cores)) as system:
            report = validate(system, request, outcome, draft / output.PLOTS)
            say("choosing the time steps of r-RESPA", 0.95)
            random = np.random.default_rng(request.seed)
            report.time_steps = time_steps_of(system, outcome.bulk, request.temperature, random)
        warnings = report.structure.warnings
        warnings[:] = [each.replace(str(draft), str(request.folder)) for each in warnings]
        (draft / output.REPORT).write_bytes(
            msgspec.json.format(msgspec.json.encode(report)) + b"\n"
        )
        steps = job.budget.starter_steps
        commands = write_starters(draft, structure, request.temperature, steps, report.time_steps)
    shutil.rmtree(request.folder / labels.FOLDER, ignore_errors=True)
    say("done", 1.0)
    return report, commands
