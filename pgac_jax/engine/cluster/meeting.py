"""How the processes of a study find each other: process 0 listens, and the others call until it answers."""

import errno
import ipaddress
import os
import socket
import struct
import time
from collections.abc import Callable
from typing import NamedTuple, Self

from .group import POLL_SECONDS, Group
from .link import read_exactly

FORMAT = 1  # of everything that the processes send
_NAME = b"pgac_jax"
_GREETING = struct.Struct(f"!{len(_NAME)}sIQQ")  # the name, the format, the sender's index and its count of processes
_QUIET_SECONDS = 3.0  # processes that are started together meet sooner
# A caller greets at once. Process 0 may first have to turn away a few strangers, such as a port scanner.
_CALLER_SECONDS, _ANSWER_SECONDS = 3.0, 10.0


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        host, _, port = text.rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 2**16):
            raise ValueError(f"--coordinator must be HOST:PORT, such as 127.0.0.1:7700, but got {text!r}")
        return cls(host.strip("[]"), int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Patience:
    """A wait of limited length, which says once what it is for."""

    def __init__(self, seconds: float, tell: Callable[[str], None] | None = None, advice: str = "") -> None:
        self._seconds, self._tell, self._advice, self._began = seconds, tell, advice, time.monotonic()

    def wait_for(self, what: str) -> None:
        waited = time.monotonic() - self._began
        if waited >= self._seconds:
            raise TimeoutError(f"gave up after {self._seconds:g} s of waiting for {what}{self._advice}")
        if waited >= _QUIET_SECONDS and self._tell is not None:
            self._tell(f"waiting up to {self._seconds:g} s for {what}")
            self._tell = None


def meet(group: Group, address: Address, patience: Patience) -> None:
    if group.index:
        call(group, address, patience)
    elif group.count > 1:
        with listen(address) as server:
            admit(group, server, address, patience)


def listen(address: Address) -> socket.socket:
    """On every interface unless the address is a loopback one: a host's own name may mean loopback to it alone."""
    if _is_loopback(address.host):
        host, both, six = address.host, False, ":" in address.host
    else:
        host, both = "", socket.has_dualstack_ipv6()
        six = both
    try:
        family = socket.AF_INET6 if six else socket.AF_INET
        return socket.create_server((host, address.port), family=family, backlog=socket.SOMAXCONN, dualstack_ipv6=both)
    except OSError as error:
        why = "the port is in use" if error.errno == errno.EADDRINUSE else os.strerror(error.errno or errno.EINVAL)
        raise OSError(f"cannot listen at {address}: {why}; give every process another --coordinator") from None


def admit(group: Group, server: socket.socket, address: Address, patience: Patience) -> None:
    absent = set(range(1, group.count))
    server.settimeout(POLL_SECONDS)
    while absent:
        group.check()
        patience.wait_for(f"{_listed(sorted(absent))} to join at {address}")
        try:
            connection, _ = server.accept()
        except (TimeoutError, ConnectionError):
            continue
        if (index := _greet(group, connection, _CALLER_SECONDS)) is None:
            continue
        if index not in absent:
            group.add(group.count, connection)  # under a spare number, so that it learns the reason too
            raise ValueError(f"two processes have --process-index {index}; give each its own")
        absent.remove(index)
        group.add(index, connection)


def call(group: Group, address: Address, patience: Patience) -> None:
    while True:
        try:
            connection = socket.create_connection(address, _CALLER_SECONDS)
            break
        except OSError as error:
            patience.wait_for(f"process 0 at {address} ({error.strerror or 'no answer'})")
            time.sleep(POLL_SECONDS)
    if _greet(group, connection, _ANSWER_SECONDS) != 0:
        raise ConnectionError(
            f"the port of {address} is in use, but not by process 0 of a study; "
            "give every process another --coordinator"
        )
    group.add(0, connection)


def _greet(group: Group, connection: socket.socket, seconds: float) -> int | None:
    """The other side's index, or None for a stranger. Unless it belongs to the group, the connection is closed."""
    try:
        connection.settimeout(seconds)
        connection.sendall(_GREETING.pack(_NAME, FORMAT, group.index, group.count))
        name, version, index, count = _GREETING.unpack(read_exactly(connection, _GREETING.size))
    except OSError:
        connection.close()
        return None
    if (name, version, count) == (_NAME, FORMAT, group.count):
        return index
    connection.close()
    if name != _NAME:
        return None
    if version != FORMAT:
        raise ValueError(f"process {index} runs another release of pgac_jax; install the same on every host")
    raise ValueError(f"process {index} has --processes {count} and this one {group.count}; give each the same")


def _listed(indices: list[int], most: int = 8) -> str:
    more = f" and {len(indices) - most} more" if len(indices) > most else ""
    return f"process{'es' * (len(indices) > 1)} {', '.join(map(str, indices[:most]))}{more}"


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
