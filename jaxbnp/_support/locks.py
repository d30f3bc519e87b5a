"""Locks that the operating system releases when their process dies."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxbnp._support.warn import warn

_HELD = {errno.EAGAIN, errno.EACCES, errno.EDEADLK}


def _take(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        os.lseek(descriptor, 2**30, os.SEEK_SET)  # Past the contents, which others must still read.
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def locked(path: Path, message: str) -> Iterator[None]:
    """Hold an existing file or directory, or raise BlockingIOError(message) at once."""
    is_directory = path.is_dir()
    if is_directory and sys.platform == "win32":
        yield
        return
    # A network file system locks only what is open for writing.
    writable = not is_directory and os.access(path, os.W_OK)
    descriptor = os.open(path, os.O_RDWR if writable else os.O_RDONLY)
    try:
        try:
            _take(descriptor)
        except OSError as error:
            if error.errno in _HELD:
                raise BlockingIOError(message) from None
            if writable:
                warn(f"{path} cannot be locked ({error.strerror}), so start no other run there")
        yield
    finally:
        os.close(descriptor)
