"""One rank of scaling.py's jobs, with meters.  Usage: one_rank.py FOLDER serve|lammps ARGUMENT...

It runs the real command, and leaves its figures for each step in FOLDER/RANK.json.
"""

import atexit
import json
import resource
import sys
import time
from pathlib import Path

from apserver.parallel.leader import Leader
from apserver.parallel.mpi.ranks import MpiRanks
from apserver.parallel.mpi.subdomain import Subdomain
from apserver.server.lammps.host import CallKind, Host

COPYING = 3e-5  # seconds; a longer test for messages has moved some, and is no mere waiting
KEYS = "seconds", "bytes", "messages", "collectives"
meters, steps, seen = dict.fromkeys(KEYS, 0.0), [], {}


def around(owner, name):
    def install(wrapper):
        original = getattr(owner, name)
        setattr(owner, name, lambda *given, **more: wrapper(original, *given, **more))

    return install


@around(MpiRanks, "_are_done")
def count_copying(original, *given):
    start = time.thread_time()
    is_done = original(*given)
    if (seconds := time.thread_time() - start) > COPYING:
        meters["seconds"] += seconds
    return is_done


@around(MpiRanks, "post")
def count_bytes(original, ranks, outgoing, *given):
    meters["bytes"] += sum(each.nbytes for each in outgoing.values())
    meters["messages"] += len(outgoing)
    return original(ranks, outgoing, *given)


@around(MpiRanks, "_collective")
def count_collectives(original, *given, **more):
    meters["collectives"] += 1
    return original(*given, **more)


@around(Subdomain, "place")
def count_ghosts(original, region, positions, basis):
    placed = original(region, positions, basis)
    ghosts = int((placed.atoms >= 0).sum()) - len(positions) if len(steps) < 3 else seen["ghosts"]
    seen.update(atoms=len(positions), ghosts=ghosts, neighbours=len(region._plan.links.lent))
    return placed


def metered(ranks, step):
    meters.update(dict.fromkeys(KEYS, 0.0), seconds=ranks.idle - time.thread_time())
    result = step()
    meters["seconds"] += time.thread_time() - ranks.idle
    steps.append(meters | seen | {"rank": ranks.rank})
    return result


@around(Leader, "_obey")
def meter_serve(original, leader, function, *given):
    if function.__name__ != "_step":
        return original(leader, function, *given)
    return metered(leader.ranks, lambda: original(leader, function, *given))


@around(Host, "_follow")
def meter_lammps(original, host, call):
    if call.kind != CallKind.STEP:
        return original(host, call)
    return metered(host._ranks, lambda: original(host, call))


@atexit.register
def save():
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    Path(folder, f"{steps[-1]['rank']}.json").write_text(json.dumps({"peak": peak, "steps": steps}))


if __name__ == "__main__":
    folder = sys.argv.pop(1)
    if sys.argv[1] == "serve":
        from apserver.cli import main
    else:
        from apserver_clients.lammps.main import main

        del sys.argv[1]
    main()
