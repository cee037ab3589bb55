"""The ZeroMQ message format, for both sides: a JSON header, then raw little-endian arrays."""

import json
from typing import Any

import numpy as np
import zmq
from numpy.typing import ArrayLike, NDArray

from apserver_clients.errors import ServerError

PROTOCOL = 1
FLOAT, INDEX = np.dtype("<f8"), np.dtype("<i4")
PER_ATOM = ("atom_energies", "switching", "descriptor", "atom_virials")
IPC_BUFFER = 4 << 20  # bytes; unlike TCP's it does not grow by itself
LONGEST_HEADER = 64 << 20  # bytes; a list of fixed atoms can be long

Header = dict[str, Any]
Array = NDArray[Any]

_MORE = int(zmq.SNDMORE)  # pyzmq's enums and multipart calls cost more than a small message does
_SOCKET: Any = zmq.backend.Socket
_LARGEST_COPY = 1 << 20  # bytes; to release a frame that was not copied, pyzmq wakes a thread


def send(socket: Any, frames: list[Any], copy: bool = False) -> None:
    """Large arrays are not copied, so leave them unchanged until the other side has answered."""
    for left, frame in zip(range(len(frames) - 1, -1, -1), frames, strict=True):
        is_small = getattr(frame, "nbytes", 0) < _LARGEST_COPY
        _SOCKET.send(socket, frame, _MORE if left else 0, copy or is_small)


def receive(socket: Any, most: int = 1024) -> list[Any]:
    """Return a message, as buffers that are not copies. Frames beyond `most` are dropped."""
    frames = [frame := socket.recv(0, False)]
    while frame.more:
        frame = socket.recv(0, False)
        if len(frames) < most:
            frames.append(frame)
    return frames


def encode(header: Header, *arrays: Array) -> list[Any]:
    return [json.dumps({"protocol": PROTOCOL, **header}).encode(), *arrays]


def floats(values: ArrayLike) -> Array:
    return np.ascontiguousarray(values, FLOAT)


def decode_header(frame: Any) -> Header:
    if len(frame) > LONGEST_HEADER:
        raise ServerError(
            "limit", f"the header has {len(frame)} bytes; the most is {LONGEST_HEADER}."
        )
    try:
        header = json.loads(bytes(frame).decode())
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict):
        raise ServerError(
            "bad_message", f"the first frame must be a JSON object, not {bytes(frame)[:40]!r}."
        )
    if header.get("protocol") != PROTOCOL:
        raise ServerError(
            "protocol",
            f"protocol is {repr(header.get('protocol'))[:40]}, but this side speaks {PROTOCOL}. "
            "Use a client and a server of matching versions.",
        )
    return header


def decode_array(frame: Any, name: str, dtype: np.dtype[Any], *shape: int) -> Array:
    """Return a frame as an aligned, writable array; -1 in the shape stands for any length."""
    try:
        array = np.frombuffer(frame, dtype).reshape(shape)
        return array if array.flags.behaved and dtype.isnative else array.astype(dtype.type)
    except ValueError:
        sizes = " × ".join("N" if size < 0 else str(size) for size in shape)
        raise ServerError(
            "bad_message", f"{name} has {len(frame)} bytes, but it must be {sizes} {dtype.name}."
        ) from None
