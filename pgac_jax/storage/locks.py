"""One writer to a folder."""

import contextlib
import errno
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock

from ..atomic import PARTIAL

LOCK = ".lock"
# As from NFS without its lock daemon, or Lustre mounted without flock
_NO_LOCKS = (errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS)


@contextlib.contextmanager
def locking(folder: Path) -> Iterator[bool]:
    """Yields whether the folder is locked: a file system without locks gets a warning. A busy folder raises."""
    with contextlib.ExitStack() as held:
        locked = False
        try:
            _try_locks(folder)
            # The system releases this lock when its holder dies, so a killed run leaves no stale one.
            locked = bool(held.enter_context(filelock.FileLock(folder / LOCK, timeout=0)))
        except filelock.Timeout:
            raise ValueError(f"another run is writing {folder}; wait for it, or choose another folder") from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            warnings.warn(
                f"the file system of {folder} has no locks; going on without, so start no second run in that folder",
                stacklevel=1,
            )
        yield locked


def _try_locks(folder: Path) -> None:
    """By release, filelock takes a lack of locks for a busy file, or falls back on a marker that outlives a kill."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder, prefix=".", suffix=PARTIAL) as file:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
