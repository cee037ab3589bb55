"""The run record: one JSON object whose size does not grow with the length of a run."""

import os
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from apserver.accuracy.findings import AuditFigures
from apserver.errors import InputError
from apserver.formats.text import unreadable

FORMAT, VERSION = "apserver run record", 1
MOST_SPANS = 512
LARGEST = 64 << 20  # bytes; far more than a record has

Count = Annotated[int, Meta(ge=0, le=1 << 62)]
Positive = Annotated[int, Meta(ge=1, le=1 << 62)]
Time = Annotated[float, Meta(ge=0, le=1e11)]  # seconds since 1970


class Span(Struct):
    """The sums over some successive requests."""

    requests: Positive
    precise_share: float
    seconds: dict[str, float]  # by phase

    def add(self, other: "Span") -> "Span":
        self.requests += other.requests
        self.precise_share += other.precise_share
        for phase, seconds in other.seconds.items():
            self.seconds[phase] = self.seconds.get(phase, 0.0) + seconds
        return self


class Histogram(Struct):
    """A histogram of d, in equal bins. The last also holds all that lies above `high`."""

    low: float
    high: float
    counts: Annotated[list[Count], Meta(min_length=1)]
    d_lo: float
    d_hi: float


class Slice(Struct):
    """The λ of the atoms in a thin layer through the structure."""

    normal: Annotated[int, Meta(ge=0, le=2)]  # the Cartesian axis across it
    middle: float  # Å
    thickness: float  # Å
    spacing: float  # Å; in a large slice, an atom stands for a square of this side
    atoms: Annotated[list[tuple[float, float, float]], Meta(min_length=1)]  # two axes in Å, and λ


class RecordedFrame(Struct):
    """What the record keeps of one request."""

    request: Positive
    histogram: Histogram
    slice: Slice


class History(Struct):
    """One simulation."""

    id: str
    name: str
    atoms: Positive
    updated: Time
    first: RecordedFrame
    latest: RecordedFrame
    requests: Count = 0
    stride: Positive = 1  # requests in a full span
    spans: list[Span] = []
    restarts: list[Count] = []  # the requests that came before each new server
    looks: list[AuditFigures] = []  # of the audit

    def add_look(self, figures: AuditFigures) -> None:
        """It belongs to the latest request. Where there is no room, the worse of two is kept."""
        if len(self.looks) >= MOST_SPANS:
            spans = [
                later.request - earlier.request
                for earlier, later in zip(self.looks, self.looks[1:], strict=False)
            ]
            k = spans.index(min(spans))
            del self.looks[k + (self.looks[k].excess > self.looks[k + 1].excess)]
        self.looks.append(msgspec.structs.replace(figures, request=self.requests))

    def add(self, request: Span) -> None:
        self.requests += 1
        if self.spans and self.spans[-1].requests < self.stride:
            self.spans[-1].add(request)
            return
        if len(self.spans) == MOST_SPANS:
            self.spans = [a.add(b) for a, b in zip(self.spans[::2], self.spans[1::2], strict=True)]
            self.stride *= 2
        self.spans.append(request)


class Message(Struct):
    """A warning or an error of the log."""

    time: Time  # of its first appearance
    level: str
    text: str
    count: Positive = 1


class Record(Struct):
    """The record of a run, over all starts of its server."""

    format: str
    version: int
    apserver: str
    configuration: str
    started: Time
    written: Time
    starts: Count = 0  # of servers
    closed: bool = False  # whether the last of them has ended by itself
    messages: list[Message] = []
    messages_left_out: Count = 0
    simulations: list[History] = []
    requests_left_out: Count = 0  # of simulations for which there was no room


class _Label(Struct):
    """The keys that say what a file is."""

    format: str
    version: int


def read_record(path: Path) -> Record:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST)
        label = msgspec.json.decode(data, type=_Label)
        if label.format != FORMAT:
            raise msgspec.DecodeError(f"its format is {label.format[:40]!r}")
        if label.version != VERSION:
            raise InputError(
                f"{path} is a run record of version {label.version}, but this apserver knows "
                f"version {VERSION}. Use the apserver that wrote it."
            )
        return msgspec.json.decode(data, type=Record)
    except OSError as error:
        raise unreadable(path, error) from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not a run record ({error}). Name a file of `apserver serve --record`."
        ) from None


def replace_whole(path: Path, data: bytes) -> None:
    """Whatever happens meanwhile, the file is either as it was or complete."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
