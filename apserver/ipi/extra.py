"""[[extra]]: a force provider, such as LAMMPS's `fix ipi`, whose result is added to ours.

Here apserver is the integrator: it listens, and speaks first.
"""

import logging
import os
import socket
from contextlib import suppress

import msgspec
import numpy as np

from apserver.errors import ApserverError, InputError
from apserver.formats.units import BOHR, HARTREE
from apserver.ipi.address import parse_address
from apserver.ipi.sockets import accept_first, claiming, is_loopback, listen_on, listening_addresses
from apserver.ipi.wire import Wire, header, int32
from apserver.runtime.arrays import Flags, Floats

log = logging.getLogger(__name__)

STRAIGHT = 1e-9  # Å; a smaller component of a cell vector is rounding


class Extra(msgspec.Struct):
    """An [[extra]] table of the configuration."""

    address: str
    triclinic: bool = False
    timeout: float = 60.0


class ExtraForce:
    """The connection to one [[extra]] force provider."""

    def __init__(self, settings: Extra, name: str) -> None:
        self._settings = settings
        self._address = address = parse_address(settings.address, name=f"{name}.address")
        self._wire: Wire | None = None
        hosts = [] if address.path else listening_addresses(address.host)
        if address.shared_memory or not all(map(is_loopback, hosts)):
            raise InputError(
                f"{name}.address is {address.text!r}. Give unix:NAME or localhost:PORT: the "
                "protocol has no authentication, so other machines are not served."
            )
        try:
            if address.path:
                with claiming(address.path):
                    self._listeners = [socket.create_server(address.path, family=socket.AF_UNIX)]
            else:
                self._listeners = listen_on(hosts, address.port)
        except OSError as error:
            raise InputError(
                f"{name}: cannot listen on {address}: {error.strerror}. Choose another."
            ) from None
        for listener in self._listeners:
            listener.settimeout(settings.timeout)
        log.info("listening for an extra force provider on %s", address)

    def compute(
        self, positions: Floats, cell: Floats, periodic: Flags
    ) -> tuple[float, Floats, Floats]:
        """Return energy, forces and virial, or raise: the term is never left out."""
        self._check_cell(cell)
        # `fix ipi` centres its box on the origin, and is wrong for atoms many cells away.
        inverse = np.linalg.inv(cell)
        wrapped = positions - (np.rint(positions @ inverse) * periodic) @ cell
        request = (
            header("POSDATA"),
            cell.T.copy() / BOHR,
            inverse.T.copy() * BOHR,
            int32(len(positions)),
            wrapped / BOHR,
        )
        for _ in range(2):  # LAMMPS hangs up at the end of each `run`, and may connect again
            wire = self._wire = self._wire or self._accept()
            try:
                return self._exchange(wire, request, len(positions))
            except BaseException as error:
                self._wire = None
                wire.close()
                if isinstance(error, TimeoutError) or not isinstance(error, OSError):
                    raise self._failure(error) from None
        raise self._failure(ConnectionError("it closed the connection"))

    def close(self) -> None:
        if self._wire is not None:
            self._wire.close()
        for listener in self._listeners:
            listener.close()
        if self._address.path:
            with suppress(OSError):
                os.unlink(self._address.path)

    def _failure(self, error: BaseException) -> BaseException:
        if not isinstance(error, Exception):
            return error
        return ApserverError(
            f"the extra provider on {self._address} failed: {error}. "
            "Check its log, and start it again."
        )

    def _check_cell(self, cell: Floats) -> None:
        """`fix ipi` gives wrong energies, and no error, for a cell that its box cannot take."""
        if np.abs(np.triu(cell, 1)).max() > STRAIGHT or np.diag(cell).min() <= 0:
            raise InputError(
                f"the cell {cell.round(6).tolist()} cannot be sent to the extra provider. Turn it "
                "so that a lies along +x, b in the xy plane towards +y, and c towards +z."
            )
        if not self._settings.triclinic and np.abs(np.tril(cell, -1)).max() > STRAIGHT:
            raise InputError(
                f"the cell {cell.round(6).tolist()} is tilted. Give the extra provider a triclinic "
                "box, and say so with triclinic = true under [[extra]]."
            )

    def _accept(self) -> Wire:
        log.info("waiting for the extra provider on %s", self._address)
        try:
            connection = accept_first(self._listeners, self._settings.timeout)
        except TimeoutError:
            raise ApserverError(
                f"no extra provider connected to {self._address} in {self._settings.timeout:g} s. "
                "Start it (for LAMMPS, with a long enough `run`), or remove [[extra]]."
            ) from None
        connection.settimeout(self._settings.timeout)
        if not self._address.path:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return Wire(connection)

    @staticmethod
    def _exchange(
        wire: Wire, request: tuple[object, ...], count: int
    ) -> tuple[float, Floats, Floats]:
        def ask(word: str, *allowed: str) -> str:
            wire.send(header(word))
            if (answer := wire.read_header()) not in allowed:
                raise ValueError(f"it answered {word} with {answer!r}")
            return answer

        if ask("STATUS", "READY", "NEEDINIT") == "NEEDINIT":  # `fix ipi` aborts on an INIT unasked
            wire.send(header("INIT"), int32(0), int32(1), b" ")
            ask("STATUS", "READY")
        wire.send(*request)
        ask("STATUS", "HAVEDATA")
        ask("GETFORCE", "FORCEREADY")
        energy = float(wire.read_floats(1)[0]) * HARTREE
        if (answered := wire.read_int()) != count:
            raise ValueError(f"it has {answered} atoms, not {count}")
        forces, virial = (
            wire.read_floats(count, 3) * (HARTREE / BOHR),
            wire.read_floats(3, 3) * HARTREE,
        )
        wire.read_text()
        if not np.isfinite(energy + forces.sum() + virial.sum()):
            raise ValueError("its result is not finite")
        return energy, forces, np.triu(virial) + np.triu(virial, 1).T  # it fills one triangle
