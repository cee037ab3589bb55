"""Answer one i-PI run, as a force provider."""

import json
import re
from contextlib import suppress
from typing import Any

import numpy as np

from apserver.errors import InputError
from apserver.formats.units import BOHR, HARTREE
from apserver.ipi.wire import HEADER, Wire, float64, header, int32
from apserver.method.result import Counts, Result
from apserver.runtime.arrays import Floats
from apserver.server.ipi.segments import Segments
from apserver.server.refusals import most_saved
from apserver.server.service import Service, Units
from apserver.server.threads import Stop, readable, watch
from apserver.setup.parts import check_part
from apserver.setup.request import Request, check_atom_count

LARGEST_BATCH = 4096
LARGEST_BATCH_BYTES = 1 << 30  # of positions
SILENT_SECONDS = 5  # within a message; i-PI itself allows 0.1 s to send one
LAST_REPLY_SECONDS = 5.0  # how long a stopping server waits to deliver a finished step
_REQUESTS = tuple(header(word) for word in ("STATUS", "POSDATA", "EXIT"))


class Conversation:
    """The messages of one i-PI run, on one connection."""

    def __init__(self, wire: Wire, service: Service, stop: Stop, shared_memory: bool) -> None:
        self._wire, self._service, self._stop = wire, service, stop
        self._structure = service.main.system.structure
        self._initialised = False  # INIT is the only notice of batches, so always ask for it
        self._batch = 1
        self._with_lambda = False
        self._only: str | None = None
        self._shared_memory = shared_memory
        self._segments: Segments | None = None
        self._reply: list[Any] | None = None
        self._early_header = ""
        self._message_or_stop = watch([wire.fileno(), stop.fileno()])
        self.messages = self.requests = self.replies = 0
        self.is_in_message = False

    def answer(self) -> None:
        """Return on EXIT or a stop. Raise ConnectionError if the integrator just closes."""
        with np.errstate(all="ignore"):  # numbers that are not finite get a refusal
            self._answer_all()

    def _answer_all(self) -> None:
        while (word := self._next_header()) != "EXIT":
            self.messages += 1
            self.is_in_message = word in ("INIT", "POSDATA")
            if word == "STATUS":
                state = "HAVEDATA" if self._reply else "READY" if self._initialised else "NEEDINIT"
                self._wire.send(header(state))
            elif word == "INIT":
                self._initialise()
            elif word == "POSDATA":
                self._initialised = True
                request = self._read_request()
                self._read_ahead()
                self._reply = self._evaluate(*request)
            elif word == "GETFORCE" and self._reply:
                self._wire.send(header("FORCEREADY"), *self._reply)
                self._reply = None
                self.replies += 1
            else:
                raise InputError(
                    f"the message {word!r} does not fit the i-PI protocol here. Check that this "
                    "address belongs to an i-PI socket, and that its mode is the same."
                )
            self.is_in_message = False

    def _next_header(self) -> str:
        if self._early_header:
            word, self._early_header = self._early_header, ""
            return word
        self._message_or_stop.poll()
        if self._stop.requested and not (
            self._reply and readable([self._wire.fileno()], LAST_REPLY_SECONDS)
        ):
            return "EXIT"
        return self._wire.read_header()

    def _read_ahead(self) -> None:
        """Take the GETFORCE that came with a request: a kill that leaves it unread hangs i-PI."""
        if readable([self._wire.fileno()], 0):
            with suppress(ConnectionError):  # the next read meets it again, between messages
                self._early_header = self._wire.read_header()

    def _initialise(self) -> None:
        self._wire.read_int()  # a counter of i-PI's, which names no bead
        text = self._wire.read_text()
        if not text.isascii():
            text = self._rest_of_text(text)
        batch = re.search(rb"batch_size\s*:\s*(\d{1,9})\W*$", text)
        size = int(batch[1]) if batch else 1
        if size != self._batch:
            self._batch, self._segments = size, None
        self._with_lambda = bool(re.search(rb"\blambda\s*:\s*(true|yes|1)\b", text, re.IGNORECASE))
        only = re.search(rb"\bonly\s*:\s*([^\s,]*)", text)
        self._only = only[1].decode("ascii", "replace") if only else None
        check_part(self._only)
        if not 1 <= self._batch <= LARGEST_BATCH:
            raise InputError(f"batch_size is {self._batch}. Choose 1 to {LARGEST_BATCH} in i-PI.")
        most = max(1, LARGEST_BATCH_BYTES // self._structure.positions.nbytes)
        if self._batch > most:
            raise InputError(
                f"batch_size is {self._batch}, which makes a request of more than "
                f"{LARGEST_BATCH_BYTES >> 20} MB. Choose at most {most} in i-PI."
            )
        self._initialised = True

    def _rest_of_text(self, text: bytes) -> bytes:
        """i-PI counts characters, not bytes, so read on until the next header has come."""
        more = bytearray(self._wire.read_bytes(HEADER))
        while not more.endswith(_REQUESTS) and len(more) < 3 * len(text) + HEADER:
            more += self._wire.read_bytes(1)
        self._early_header = more[-HEADER:].decode("ascii", "replace").strip()
        return text + more[:-HEADER]

    def _read_request(self) -> tuple[Floats, Floats]:
        """Return (batch, 3, 3) cells, with the vectors as columns, and positions, in bohr."""
        wire = self._wire
        if self._shared_memory:
            self._check_count(count := wire.read_int())
            self._segments = self._segments or Segments(wire, self._batch, count)
            return self._segments.cells.copy(), self._segments.positions
        # The inverse cell is ignored: i-PI and ASE disagree on whether it is transposed.
        if self._batch == 1:
            cells = wire.read_floats(1, 2, 3, 3)[:, 0]
            self._check_count(count := wire.read_int(), cells)
        else:
            self._check_count(count := wire.read_int())
            cells = wire.read_floats(self._batch, 2, 3, 3)[:, 0]
        return cells, wire.read_floats(self._batch, count, 3)

    def _check_count(self, count: int, cells: Floats | None = None) -> None:
        """Of a request with a wrong count, save the first structure, unless it is absurd."""
        try:
            check_atom_count(count, self._structure)
        except InputError as error:
            if 0 < count <= most_saved(len(self._structure.species)):
                with suppress(OSError, InputError):
                    positions, cell = self._read_first(count, cells)
                    self._service.refusals.save(
                        self._service.main, Request(positions * BOHR, cell.T * BOHR), str(error)
                    )
            raise

    def _read_first(self, count: int, cells: Floats | None) -> tuple[Floats, Floats]:
        if self._shared_memory:
            segments = Segments(self._wire, 1, count)
            return segments.positions[0], segments.cells[0]
        if cells is None:
            cells = self._wire.read_floats(self._batch, 2, 3, 3)[:, 0]
        return self._wire.read_floats(count, 3), cells[0]

    def _evaluate(self, cells: Floats, positions: Floats) -> list[Any]:
        energies: list[float] = []
        forces: list[Floats] = []
        virials: list[Floats] = []
        extras: list[bytes] = []
        shared = self._segments
        # i-PI fills a short batch by repeating its last entry.
        repeats = [k > 0 and _is_repeat(cells, positions, k) for k in range(len(cells))]
        for k, cell in enumerate(cells):
            if not repeats[k]:
                own = positions[k] if shared is None else np.empty_like(positions[k])
                target = None if shared is None else shared.forces[k]
                result, counts = self._service.compute(
                    self._service.main,
                    Request(own, cell.T.copy() * BOHR, only=self._only),
                    Units(positions[k], BOHR, target, BOHR / HARTREE),
                )
                text = self._extras(result, counts)
                self.requests += 1
            elif shared is not None:
                shared.forces[k] = shared.forces[k - 1]
            energies.append(result.energy / HARTREE)
            forces.append(result.forces)
            virials.append(result.virial / HARTREE)
            extras.append(int32(len(text)) + text)
        if shared is not None:
            shared.energies[:], shared.virials[:] = energies, virials
            return extras
        return [*map(float64, energies), int32(positions.shape[1]), *forces, *virials, *extras]

    def _extras(self, result: Result, counts: Counts) -> bytes:
        """Always a JSON object with the same keys: anything else hangs or ends i-PI."""
        if self._with_lambda:
            return json.dumps({**counts._asdict(), "lambda": result.switching.tolist()}).encode()
        return b'{"fast": %d, "mixed": %d, "precise": %d}' % counts


def _is_repeat(cells: Floats, positions: Floats, k: int) -> bool:
    """The first atom tells most beads apart, without a pass over all."""
    return all(np.array_equal(each[k], each[k - 1]) for each in (cells, positions[:, 0], positions))
