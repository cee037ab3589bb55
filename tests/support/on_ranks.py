"""Run cases in one MPI job, as the server would, to compare them with one process.

A case is a configuration and its requests. Each answer is a `Result`, or the text of a refusal.
"""

import logging
import pickle
import subprocess
import sys
import sysconfig
from contextlib import ExitStack, closing
from pathlib import Path

from apserver.errors import ApserverError
from apserver.parallel.mpi import ranks
from apserver.setup.loading import MpiJob, load_system

SHORT_MESSAGE = 20_000  # bytes, so that large arrays go in pieces as those of gigabytes do


def answers_of(load, requests):
    """Return the answers, and what was logged."""
    handler, lines, answers = logging.Handler(), [], []
    handler.emit = lambda record: lines.append(record.getMessage())
    log = logging.getLogger("apserver")
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        with closing(load()) as system:
            for request in requests:
                try:
                    answers.append(system.compute(request))
                except ApserverError as error:
                    answers.append(str(error))
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return answers, lines


def in_one_process(cases):
    return {
        name: answers_of(lambda config=config: load_system(config, 1), requests)
        for name, (config, requests) in cases.items()
    }


def on_ranks(count, cases, folder):
    (file := folder / f"cases-{count}.pickle").write_bytes(pickle.dumps(cases))
    mpiexec = Path(sysconfig.get_path("scripts")) / "mpiexec"
    command = mpiexec, "-n", str(count), sys.executable, "-P", "-W", "error", __file__, file
    subprocess.run(command, check=True, timeout=550)
    return pickle.loads(file.read_bytes())


def _main(file):
    ranks.LONGEST_MESSAGE = SHORT_MESSAGE
    with ExitStack() as stack:
        if not (job := MpiJob(stack, 300)).ranks.is_first:
            return job.work()
        found = {
            name: answers_of(lambda config=config: job.load(config, 1), requests)
            for name, (config, requests) in pickle.loads(file.read_bytes()).items()
        }
        file.write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
