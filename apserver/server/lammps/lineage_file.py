"""A lineage in the bytes of the plugin's lineage.cpp. It passes the first rank a part at a time."""

import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from apserver.errors import InputError
from apserver.method.reference import NEW
from apserver.runtime.arrays import Array
from apserver.runtime.directory import Directory
from apserver.runtime.ranks import Ranks
from apserver.server.lammps.frames import ATOM, Box, Frame

BOX = np.dtype([("cell", np.float64, (3, 3)), ("corner", np.float64, 3), ("periodic", np.bool_, 3)])
REFERENCE, LATEST = 0, 1
# The format's parts, in order: a column of a frame after its length, or the frame's box.
PARTS = (
    *((frame, name) for frame in (REFERENCE, LATEST) for name in ("number", "position", "box")),
    (LATEST, "id"),
    (LATEST, "origin"),
)


def write_lineage(ranks: Ranks, path: Path, stamp: int, reference: Frame, latest: Frame) -> None:
    frames, partial = (reference, latest), path.with_name(f".{path.name}.partial")
    keys = reference.atoms["origin"], latest.atoms["id"]
    ordered = [
        Directory(ranks, own, frame.atoms).columns[0]
        for own, frame in zip(keys, frames, strict=True)
    ]

    def write(parts: Any, mode: str = "ab") -> None:
        try:
            with partial.open(mode) as file:
                file.writelines(np.ascontiguousarray(part).tobytes() for part in parts)
        except OSError as error:
            raise InputError(
                f"cannot write {path}: {error.strerror}. A restart needs it."
            ) from None

    with ranks.together():
        if ranks.is_first:
            write([np.int64(stamp)], "wb")
    for frame, name in PARTS:
        own = (
            np.array([frames[frame].box][: ranks.is_first], BOX)
            if name == "box"
            else ordered[frame][name]
        )
        length = [] if name == "box" else [np.int64(ranks.count(len(own)))]
        with ranks.together(), ranks.in_turn(own) as parts:
            if ranks.is_first:
                write(length)
                write(parts)
    if ranks.is_first:
        partial.replace(path)


def read_lineage(ranks: Ranks, path: Path, start: int) -> tuple[Frame, Frame]:
    """Only the first rank's path and start count. Each rank gets a run of the atoms."""
    layout = None
    with ranks.together():
        if ranks.is_first:
            with path.open("rb") as file:
                layout = _layout(file, start)
    counts, boxes, starts = ranks.broadcast(layout)
    frames = []
    for frame in REFERENCE, LATEST:
        bounds = np.arange(ranks.size + 1) * counts[frame] // ranks.size
        atoms = np.zeros(np.diff(bounds)[ranks.rank], ATOM)
        atoms["origin"] = np.arange(*bounds[ranks.rank : ranks.rank + 2])
        for (own, name), at in starts.items():
            if own == frame:
                atoms[name] = _read_runs(ranks, path, at, ATOM[name], bounds)
        frames.append(Frame(boxes[frame], atoms))
    reference, latest = (frame.atoms for frame in frames)
    is_wrong = (
        (latest["origin"] < NEW) | (latest["origin"] >= counts[REFERENCE]) | (latest["id"] < 1)
    )
    if ranks.count(is_wrong.any() or not np.isin(reference["number"], range(1, 119)).all()):
        raise _damaged()
    return frames[REFERENCE], frames[LATEST]


def _layout(file: BinaryIO, start: int) -> Any:
    """Return the frames' lengths and boxes, and where each column starts."""
    counts: dict[int, int] = {}
    size, boxes, starts = os.fstat(file.fileno()).st_size, {}, {}
    file.seek(start)
    for frame, name in PARTS:
        if len(head := np.fromfile(file, BOX if name == "box" else np.int64, 1)) == 0:
            raise _damaged()
        if name == "box":
            boxes[frame] = Box(*(head[0][field].copy() for field in Box._fields))
            continue
        count, starts[frame, name] = int(head[0]), file.tell()
        end = file.tell() + count * ATOM[name].itemsize
        if count != counts.setdefault(frame, count) or not file.tell() <= end <= size:
            raise _damaged()
        file.seek(end)
    return counts, boxes, starts


def _read_runs(ranks: Ranks, path: Path, start: int, kind: Any, bounds: Array) -> Array:
    own = np.empty(np.diff(bounds)[ranks.rank], kind)
    requests = ranks.post({}, {0: own})
    for rank in range(ranks.size if ranks.is_first else 0):
        run = np.fromfile(
            path, kind, bounds[rank + 1] - bounds[rank], offset=start + bounds[rank] * kind.itemsize
        )
        ranks.exchange({rank: run}, {})
    ranks.wait(requests)
    return own


def _damaged() -> InputError:
    return InputError("the reference structure in the restart file is damaged.")
