"""Receive on one thread and evaluate on another, so that a long step never blocks `status`."""

import threading
from collections import deque
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import zmq

from apserver.server.options import Limits
from apserver.server.service import Service
from apserver.server.threads import Stop, watch
from apserver.server.zeromq.guard import Guard
from apserver.server.zeromq.listener import Listener
from apserver.server.zeromq.requests import SLOW, Requests, check_header, error_reply
from apserver_clients import wire
from apserver_clients.errors import ServerError

MOST_WAITING = 1000  # requests of one client
WAITING_MESSAGES = 4  # all waiting requests together may be this many largest messages
MOST_FRAMES = 16  # a request has at most six, with its envelope
_EVENTS, _READABLE = zmq.EVENTS, int(zmq.POLLIN)


class _Incoming(NamedTuple):
    """A message that waits for its answer."""

    envelope: list[bytes]  # the client's identity, and the empty frame if it sent one
    header: wire.Header
    frames: list[Any]
    size: int
    first: Any  # the header's frame, which knows its connection


class Router:
    """Both threads use the socket under one lock, which spares replies a hop between them."""

    def __init__(self, listener: Listener, service: Service, limits: Limits) -> None:
        self._socket: Any = listener.socket
        self._limits = limits
        allowance = (WAITING_MESSAGES + 2) * limits.message_bytes  # one in hand, one arriving
        self._guard = Guard(service, allowance, listener.addresses, self._awaiting_reply)
        self._in_hand: _Incoming | None = None
        self._requests = Requests(service, limits)
        self._lock = threading.Lock()
        self._waiting: dict[bytes, deque[_Incoming]] = {}  # by client, in the order of their turns
        self._waiting_bytes = 0
        self._arrivals: SimpleQueue[bool] = SimpleQueue()

    def serve(self, stop: Stop) -> None:
        evaluator = threading.Thread(target=self._evaluate, args=[stop], daemon=True)
        evaluator.start()
        threading.Thread(target=self._guard.watch, args=[stop], daemon=True).start()
        # The descriptor signals an edge, so whoever touches the socket must then empty it.
        poller = watch([self._socket.getsockopt(zmq.FD), stop.fileno()])
        try:
            while not stop.requested:
                self._receive_all()
                poller.poll()
        finally:
            self._arrivals.put(False)
            evaluator.join()

    def _receive_all(self) -> None:
        while True:
            with self._lock:  # for one message at a time, so that a flood holds up no reply
                if not self._socket.getsockopt(_EVENTS) & _READABLE:
                    return
                self._receive()

    def _receive(self) -> None:
        parts = wire.receive(self._socket, MOST_FRAMES + 1)
        start = 2 if len(parts) > 2 and len(parts[1]) == 0 else 1
        envelope = [part.bytes for part in parts[:start]]
        try:
            if len(parts) > MOST_FRAMES:
                raise ServerError("bad_message", "the message has more frames than any request.")
            self._take(envelope, parts[start], parts[start + 1 :])
        except ServerError as error:
            self._send(envelope, error_reply(error.kind, str(error)))

    def _take(self, envelope: list[bytes], first: Any, frames: list[Any]) -> None:
        header = wire.decode_header(first)
        check_header(header)
        if header["op"] not in SLOW:
            self._send(envelope, self._requests.answer(header, frames))
            return
        size = len(first) + sum(map(len, frames))
        if size > self._limits.message_bytes:
            raise ServerError("limit", f"the message has {size} bytes. Raise --max-message-mb.")
        own = self._waiting.get(envelope[0], ())
        if (
            len(own) >= MOST_WAITING
            or self._waiting_bytes + size > WAITING_MESSAGES * self._limits.message_bytes
        ):
            raise ServerError("limit", "too many requests are waiting. Read some replies first.")
        self._waiting.setdefault(envelope[0], deque()).append(
            _Incoming(envelope, header, frames, size, first)
        )
        self._waiting_bytes += size
        self._arrivals.put(True)

    def _send(self, envelope: list[bytes], reply: list[Any]) -> None:
        wire.send(self._socket, envelope + reply)

    def _next_request(self) -> _Incoming:
        """Take the first client's oldest request, and send that client to the back."""
        with self._lock:
            client = next(iter(self._waiting))
            own = self._waiting.pop(client)
            request = self._in_hand = own.popleft()
            if own:
                self._waiting[client] = own
            self._waiting_bytes -= request.size
        return request

    def _evaluate(self, stop: Stop) -> None:
        while self._await_request() and not stop.requested:
            request = self._next_request()
            reply = self._requests.answer(request.header, request.frames)
            with self._lock:
                self._send(request.envelope, reply)
                self._in_hand = None
            del request, reply  # an idle server holds no large message
            self._receive_all()

    def _awaiting_reply(self) -> set[int]:
        """It takes no lock, which a flood may hold for long."""
        queues = [own.copy() for own in self._waiting.copy().values()]
        requests = [self._in_hand, *(own[0] for own in queues if own)]
        return {request.first.get(zmq.SRCFD) for request in requests if request}

    def _await_request(self) -> bool:
        """Close idle simulations only while nothing waits, so none is closed with work queued."""
        while self._arrivals.empty() and (seconds := self._requests.close_idle()) is not None:
            try:
                return self._arrivals.get(timeout=min(seconds, 3600))
            except Empty:
                pass
        return self._arrivals.get()
