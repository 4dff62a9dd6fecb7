"""A connection to another process. It carries plain bytes, never pickle."""

import contextlib
import enum
import socket
import struct
import threading
from collections.abc import Callable

_HEADER = struct.Struct("!cQ")  # a message's kind and length
_PULSE_SECONDS = 2.0
# A host that loses power or its network closes nothing. Fifteen missed pulses are more than a busy one misses.
SILENCE_SECONDS = 30.0


class Kind(bytes, enum.Enum):
    DATA = b"d"
    PULSE = b"p"
    FAILED = b"f"  # the last message, with the reason
    DONE = b"e"  # the last message


class Link:
    """Threads listen and send pulses, so a loss is noticed while the process computes.

    Messages go to `on_message`. An end other than an orderly one goes to `on_failure`, as the error to raise.
    """

    def __init__(
        self,
        connection: socket.socket,
        peer: int,
        on_message: Callable[[bytes], None],
        on_failure: Callable[[Exception], None],
    ) -> None:
        connection.settimeout(SILENCE_SECONDS)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection, self._peer = connection, peer
        self._on_message, self._on_failure = on_message, on_failure
        self._sending, self._ended = threading.Lock(), threading.Event()
        self._listener = threading.Thread(target=self._listen, daemon=True)

    def start(self) -> None:
        self._listener.start()
        threading.Thread(target=self._pulse, daemon=True).start()

    def send(self, message: bytes, kind: Kind = Kind.DATA) -> None:
        """Raises nothing: the listener finds a broken connection too, and may yet read the reason from it."""
        with self._sending, contextlib.suppress(OSError):
            rest = memoryview(_HEADER.pack(kind.value, len(message)) + message)
            while rest:  # unlike sendall's, this time limit does not depend on the length
                rest = rest[self._connection.send(rest) :]

    def close(self) -> None:
        """Wait a moment for the peer's last message, since closing on unread data can discard our own."""
        self._listener.join(2 * _PULSE_SECONDS)
        self._hang_up()
        self._connection.close()

    def _hang_up(self) -> None:
        self._ended.set()
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)

    def _pulse(self) -> None:
        while not self._ended.wait(_PULSE_SECONDS):
            self.send(b"", Kind.PULSE)

    def _listen(self) -> None:
        failure = self._relay()
        self._hang_up()
        if failure is not None:
            self._on_failure(failure)

    def _relay(self) -> Exception | None:
        try:
            while True:
                kind, length = _HEADER.unpack(read_exactly(self._connection, _HEADER.size))
                message = read_exactly(self._connection, length)
                match Kind(kind):
                    case Kind.DATA:
                        self._on_message(message)
                    case Kind.FAILED:
                        return ValueError(f"process {self._peer} stopped: {message.decode(errors='replace')}")
                    case Kind.DONE:
                        return None
        except TimeoutError:
            how = f"has not answered for {SILENCE_SECONDS:.0f} s"
        except (OSError, ValueError, MemoryError):
            how = "has stopped"
        return ConnectionError(
            f"another process of this study {how} (process {self._peer}); start them all again to continue"
        )


def read_exactly(connection: socket.socket, count: int) -> bytes:
    received = bytearray()
    while len(received) < count:
        if not (part := connection.recv(min(count - len(received), 1 << 20))):
            raise ConnectionError("the connection was closed")
        received += part
    return bytes(received)
