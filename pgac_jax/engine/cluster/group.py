"""The processes of a study. Process 0 talks to each of the others, and a failure of one reaches all."""

import queue
import socket
import threading
from collections.abc import Callable
from typing import Self

from .link import Kind, Link

# Windows delivers Ctrl-C only between waits.
POLL_SECONDS = 0.2


class Group:
    """Process `index` of `count`, as a context: leaving it tells the others how this one ended.

    The failure of another process is raised by the next `receive` or `check`. Before that, and at once,
    `on_failure` gets it in a thread of its own.
    """

    def __init__(self, index: int = 0, count: int = 1, on_failure: Callable[[Exception], None] | None = None) -> None:
        self.index, self.count, self._on_failure = index, count, on_failure
        self._links: dict[int, Link] = {}
        self._inboxes: dict[int, queue.SimpleQueue[bytes]] = {}
        self._failure: Exception | None = None
        self._ending = threading.Lock()  # taken once, by whatever ends the group first

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._ending.acquire(blocking=False):
            self._say_farewell(error)
        for link in self._links.values():
            link.close()

    def add(self, peer: int, connection: socket.socket) -> None:
        self._inboxes[peer] = queue.SimpleQueue()
        self._links[peer] = Link(connection, peer, self._inboxes[peer].put, self._fail)
        self._links[peer].start()

    def send(self, peer: int, message: bytes) -> None:
        self._links[peer].send(message)

    def broadcast(self, message: bytes) -> None:
        for peer in self._links:
            self.send(peer, message)

    def receive(self, peer: int) -> bytes:
        while True:
            try:
                return self._inboxes[peer].get(timeout=POLL_SECONDS)
            except queue.Empty:
                self.check()

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    def _fail(self, failure: Exception) -> None:
        if self._ending.acquire(blocking=False):
            self._say_farewell(failure)
            if self._on_failure is not None:
                self._on_failure(failure)
            self._failure = failure

    def _say_farewell(self, error: BaseException | None) -> None:
        reason = "" if error is None else str(error) or type(error).__name__
        for link in list(self._links.values()):
            link.send(reason.encode(errors="replace"), Kind.DONE if error is None else Kind.FAILED)
