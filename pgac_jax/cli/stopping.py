"""Ending a command at once, with one line."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator

from ..display.text import printable

_STANDARD_ERROR = 2
_SIGNALS = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}
_stopping = threading.Lock()


def stop_now(line: str, code: int) -> None:
    """From any thread or a signal handler; the first caller wins. An orderly exit would wait for XLA's batch."""
    if _stopping.acquire(blocking=False):
        try:
            start = "\n" * os.isatty(_STANDARD_ERROR)  # below the progress bar
            os.write(_STANDARD_ERROR, f"{start}{printable(line)}\n".encode(errors="replace"))
        finally:
            os._exit(code)


@contextlib.contextmanager
def stopping_on_signals(advice: str) -> Iterator[None]:
    """Ctrl-C, and the SIGTERM with which a scheduler stops a job. A signal that was set to be ignored stays so."""

    def stop(number: int, _: object) -> None:
        stop_now(f"{_SIGNALS[signal.Signals(number)]}: {advice}", 128 + number)

    heeded = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
