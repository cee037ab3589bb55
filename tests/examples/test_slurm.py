"""The job script, with the real i-PI and server, and a stand-in for `srun`."""

import os
import signal
import sys
import sysconfig
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from support.ipi import CONSERVED, INPUT, POTENTIAL, STEP, THERMAL, ffsocket
from support.processes import children, running, unique_name, wait_until
from support.systems import slab, write_config

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
STEPS = 100
OUTPUTS = (
    '<trajectory filename="x" stride="1" flush="1000">positions</trajectory>'
    '<checkpoint stride="10"/>'
)


def prepare(folder):
    write_config(folder, slab())
    settings = {"steps": STEPS, "beads": 1, "mode": "nve", "timestep": 1.0, "dynamics": ""}
    settings |= {"velocities": THERMAL, "forces": '<force forcefield="ap"/>', "outputs": OUTPUTS}
    text = INPUT.format(prefix="run", forcefields=ffsocket("apserver"), **settings)
    (folder / "input.xml").write_text(text)
    srun = folder / "srun"
    srun.write_text(f'#!/bin/sh\nexec "{sys.executable}" -P "{ROOT}/tests/support/srun.py" "$@"\n')
    srun.chmod(0o755)
    return folder


@contextmanager
def submitted(folder, *plan, **variables):
    (folder / "plan").write_text("\n".join(plan))
    path = os.pathsep.join([str(folder), sysconfig.get_path("scripts"), os.environ["PATH"]])
    name = unique_name()
    environment = os.environ | {"PATH": path, "SLURM_JOB_ID": name} | variables
    command = ["bash", ROOT / "examples/slurm/job.sh"]
    options = {"cwd": folder, "env": environment, "start_new_session": True}
    with running(command, folder / "job.log", **options) as job:
        try:
            yield job
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
            Path(f"/tmp/ipi_{name}_apserver").unlink(missing_ok=True)


def run_job(folder, *plan, status=0, **variables):
    with submitted(folder, *plan, **variables) as job:
        assert job.wait(400) == status, job.log.read_text()
    assert not (folder / "plan").read_text(), job.log.read_text()
    return job.log.read_text()


def ipi_of(job):
    def command(pid):
        with suppress(OSError):
            return Path(f"/proc/{pid}/cmdline").read_text()
        return ""

    return next(pid for pid in children(job.pid) if "i-pi\0-S" in command(pid))


@pytest.fixture
def folder(tmp_path, slab_potential):
    return prepare(tmp_path)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, slab_potential):
    folder = prepare(tmp_path_factory.mktemp("whole"))
    assert "job.sh:" not in run_job(folder, "whole")
    return np.loadtxt(folder / "run.out")


def steps_of(folder, undisturbed):
    """The files have nine digits, and so has a checkpoint: 1e-5 eV of 900."""
    table = np.loadtxt(folder / "run.out")
    steps = table[:, STEP].astype(int)
    for column in (CONSERVED, POTENTIAL):
        np.testing.assert_allclose(table[:, column], undisturbed[steps, column], rtol=0, atol=2e-5)
    return steps.tolist()


def assert_each_step_is_there_once(folder, undisturbed):
    assert steps_of(folder, undisturbed) == list(range(STEPS + 1))
    assert (folder / "run.x_0.xyz").read_text().count("Step:") == STEPS + 1
    assert "job.sh: warning" not in (folder / "i-pi.log").read_text()


def test_killed_job_steps_lose_and_repeat_nothing(folder, undisturbed):
    log = run_job(folder, "kill 13", "kill 47", "whole")
    assert "attempt 2 ended with status 137" in log
    assert_each_step_is_there_once(folder, undisturbed)


@pytest.mark.long
def test_a_server_that_fails_to_start_or_is_told_to_stop_is_replaced(folder, undisturbed):
    run_job(folder, "fail 1", "term 13", "whole", PATIENCE="15")
    assert_each_step_is_there_once(folder, undisturbed)


@pytest.mark.parametrize(("plan", "status"), [(["fail 2"], 2), (["fail 1"] * 3, 1)])
def test_it_gives_up_after_a_refusal_or_three_failures(folder, plan, status):
    assert f"attempt {len(plan)} ended" in run_job(folder, *plan, status=status)


def test_the_next_job_goes_on_from_the_time_limit(folder, undisturbed):
    with submitted(folder, "hold 13") as job:
        wait_until((folder / "held").exists)
        job.terminate()
        wait_until((folder / "EXIT").exists)
        (folder / "held").unlink()
        assert job.wait(200) == 0
    assert max(steps_of(folder, undisturbed)) < STEPS
    run_job(folder, "whole")
    assert_each_step_is_there_once(folder, undisturbed)


@pytest.mark.long
def test_after_a_killed_job_the_newest_checkpoint_is_used_with_a_warning(folder, undisturbed):
    with submitted(folder, "kill 5", "hold 33"):  # the first step leaves an older RESTART
        wait_until((folder / "held").exists)
    assert "did not end cleanly, and goes on from run.restart" in run_job(folder, "whole")
    steps = steps_of(folder, undisturbed)
    assert set(steps) == set(range(STEPS + 1))
    assert len(steps) <= STEPS + 11


@pytest.mark.long
def test_an_ipi_that_does_not_stop_is_killed_and_resumed_with_a_warning(folder, undisturbed):
    with submitted(folder, "hold 23", "whole", PATIENCE="15") as job:
        wait_until((folder / "held").exists)
        ipi = ipi_of(job)
        os.kill(ipi, signal.SIGSTOP)
        for pid in set(children(job.pid)) - {ipi}:  # srun, and perhaps a sleep
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)
        assert job.wait(400) == 0
    assert "did not end cleanly, and goes on from run.restart" in job.log.read_text()
    assert set(steps_of(folder, undisturbed)) == set(range(STEPS + 1))


def test_a_restart_file_that_is_cut_off_is_refused(folder):
    (folder / "RESTART").write_text("<simulation>\n<step>5</step>\n")
    assert "RESTART is missing or cut off" in run_job(folder, status=2)


@pytest.mark.long
def test_a_safe_stride_that_repeats_steps_is_warned_of(folder):
    text = (folder / "input.xml").read_text()
    (folder / "input.xml").write_text(text.replace("<simulation", '<simulation safe_stride="10"'))
    assert "RESTART has a safe_stride above 1" in run_job(folder, "kill 13", "fail 2", status=2)
