"""Addresses, and waiting for one to answer."""

import contextlib
import ipaddress
import socket
import sys
import time
from typing import NamedTuple, Self

from ...display.text import printable

POLL_SECONDS = 0.2  # Windows delivers Ctrl-C only between waits
QUIET_SECONDS = 3.0  # processes that are started together meet sooner
ANSWER_SECONDS = 10.0  # for a greeting, from a scheduler that hundreds may be calling
SILENCE_SECONDS = 30.0  # a host that loses power or its network closes nothing, and a busy one answers sooner


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, flag: str = "--coordinator") -> Self:
        host, _, port = text.rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 2**16):
            raise ValueError(f"{flag} must be HOST:PORT, such as 127.0.0.1:7700, but got {text!r}")
        return cls(host.strip("[]"), int(port))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Patience:
    """A wait of limited length, which says once what it is for."""

    def __init__(self, seconds: float, advice: str = "", silent: bool = False) -> None:
        self._seconds, self._advice, self._told, self._began = seconds, advice, silent, time.monotonic()

    def wait_for(self, what: str, more_advice: str = "") -> None:
        waited = time.monotonic() - self._began
        if waited >= self._seconds:
            raise TimeoutError(f"gave up after {self._seconds:g} s of waiting for {what}{self._advice}{more_advice}")
        if waited >= QUIET_SECONDS and not self._told:
            tell(f"waiting up to {self._seconds:g} s for {what}")
            self._told = True


def reach(address: Address, whom: str, patience: Patience) -> socket.socket:
    """Call until something listens there."""
    while True:
        try:
            return socket.create_connection(address, QUIET_SECONDS)
        except OSError as error:
            patience.wait_for(f"{whom} at {address} ({error.strerror or 'no answer'})")
            time.sleep(POLL_SECONDS)


def tell(line: str) -> None:
    """On standard error, below any progress bar. Not a warning, which a user's filter could turn into an error."""
    with contextlib.suppress(AttributeError, ValueError, OSError):  # the stream may be absent or closed
        sys.stderr.write("\n" * sys.stderr.isatty() + f"{printable(line)}\n")
        sys.stderr.flush()
