"""Stands in for `srun`: it runs its command once, on the local pool.

Each call takes a line of the file `plan`, which says how that step ends:

    whole       it runs undisturbed
    fail N      it exits with status N at once
    kill N      once run.out has N rows, all its processes get SIGKILL while a request is unread
    term N      once run.out has N rows, the server gets SIGTERM
    hold N      once run.out has N rows, it makes the file `held`, and goes on when that is deleted
"""

import ctypes
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

SET_CHILD_SUBREAPER = 36


def below(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    own = [int(child) for path in lists for child in path.read_text().split()]
    return [each for child in own for each in (child, *below(child))]


def rows():
    with suppress(FileNotFoundError):
        return sum(not line.startswith("#") for line in Path("run.out").read_text().splitlines())
    return 0


def kill_all():
    processes = below(os.getpid())
    for number in (signal.SIGSTOP, signal.SIGKILL):
        for pid in processes:
            with suppress(ProcessLookupError):
                os.kill(pid, number)


def main(arguments):
    line, *rest = Path("plan").read_text().splitlines()
    Path("plan").write_text("\n".join(rest))
    action, _, number = line.partition(" ")
    if action == "fail":
        return int(number)
    command = arguments[arguments.index("apserver") :]
    command[command.index("mpi")] = "local"
    ctypes.CDLL(None).prctl(SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # the keeper stays ours, as in Slurm
    signal.signal(signal.SIGTERM, lambda *_: kill_all())
    server = subprocess.Popen([*command, "--cores", "1"])
    while action != "whole" and rows() < int(number) and server.poll() is None:
        time.sleep(0.002)
    if action == "term":
        server.terminate()
    elif action == "kill":
        server.send_signal(signal.SIGSTOP)
        time.sleep(0.5)  # i-PI's next message arrives
        kill_all()
    elif action == "hold":
        server.send_signal(signal.SIGSTOP)
        Path("held").touch()
        while Path("held").exists() and server.poll() is None:
            time.sleep(0.02)
        server.send_signal(signal.SIGCONT)
    status = server.wait()
    return status if status >= 0 else 128 - status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
