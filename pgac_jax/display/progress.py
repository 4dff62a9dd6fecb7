"""A progress bar on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 2.0
_LINE_SECONDS = 10.0
# Standard error may be None (as under pythonw), a partial stand-in, closed or a broken pipe. The work goes on.
_UNUSABLE = (AttributeError, ValueError, OSError)


@contextlib.contextmanager
def progress_bar(label: str, total: int, enabled: bool = True, unit: str = "trials") -> Iterator[Callable[[int], None]]:
    """Yields `advance(count)`. Short work shows nothing, and a log file gets a line now and then instead of a bar."""
    live = _is_terminal() or "ipykernel" in sys.modules
    done, due, shown = 0, time.monotonic() + _QUIET_SECONDS, False
    first: tuple[float, int] | None = None

    def advance(count: int) -> None:
        nonlocal done, due, shown, first
        done += count
        now = time.monotonic()
        first = first or (now, done)  # the pace counts from here, because the first piece may have compiled
        if enabled and (now >= due or (shown and done == total)):
            filled = 20 * done // total
            line = f"{label} [{'#' * filled:<20}] {done:,}/{total:,} {unit}"
            if done > first[1]:
                line += f", {(now - first[0]) * (total - done) / (done - first[1]):.0f} s left"
            _show(f"\r{line}   " if live else f"{line}\n")
            due, shown = now + (0.1 if live else _LINE_SECONDS), True

    try:
        yield advance
    finally:
        if shown and live:
            _show("\n")


def _is_terminal() -> bool:
    with contextlib.suppress(*_UNUSABLE):
        return sys.stderr.isatty()
    return False


def _show(text: str) -> None:
    with contextlib.suppress(*_UNUSABLE):
        sys.stderr.write(text)
        sys.stderr.flush()
