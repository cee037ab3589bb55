"""Python runs this at start-up in the processes of `support.faults`, workers included."""

import os
import signal
import sys
import time
from pathlib import Path

ORDERS = Path(os.environ["APSERVER_TEST_FAULTS"])
POISON = 77.0  # Å; a cell this high crashes every worker


def burn(seconds):
    end = time.process_time() + seconds
    while time.process_time() < end:
        pass


def take_order():
    """Of several workers, one gets it."""
    try:
        fault, after = (ORDERS / "order").read_text().split()
        if int(after):
            (ORDERS / "order").write_text(f"{fault} {int(after) - 1}")
            return None
        (ORDERS / "order").rename(ORDERS / f"taken-{os.getpid()}")
        return fault
    except FileNotFoundError:
        return None


def make_faulty(evaluate):
    def slowly(model, tickets, placed, jobs, *output):
        """Take 2.5 seconds, with steady progress. For a worker that has the jobs to itself."""
        for job in range(jobs.total[0]):
            tickets[0] = job
            burn(2.5 / jobs.total[0])
            evaluate(model, tickets, placed, jobs._replace(total=tickets + 1), *output)

    def faulty(model, tickets, placed, *rest):
        if not rest[0].total[0]:  # the worker is loading the model
            if next(ORDERS.glob("stillborn-*"), None):
                next(ORDERS.glob("stillborn-*")).unlink()
                os.kill(os.getpid(), signal.SIGKILL)
            return evaluate(model, tickets, placed, *rest)
        order = take_order()
        # The forces are added first, so that a step which is redone must discard them.
        (slowly if order == "slow" else evaluate)(model, tickets, placed, *rest)
        if abs(placed.vectors.max() - POISON) < 1e-3:
            os.kill(os.getpid(), signal.SIGKILL)
        elif order in ("SIGKILL", "SIGSTOP"):
            os.kill(os.getpid(), getattr(signal, order))
        elif order == "spin":
            burn(200)
        elif order == "raise":
            raise MemoryError("as ordered")
        elif order == "refuse":
            raise sys.modules["apserver"].InputError("refused as ordered")
        while order == "hold" and not (ORDERS / "release").exists():
            time.sleep(0.01)

    return faulty


if {"apserver.parallel.local.worker", "mpi"} & set(sys.orig_argv):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from apserver.models.ace.model import Ace

    Ace.evaluate, Ace.may_refuse = make_faulty(Ace.evaluate), True
