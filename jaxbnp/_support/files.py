"""Writing files whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PARTIAL_SUFFIX = ".partial"


def _copy_permissions(old: Path, new: Path) -> None:
    if not old.exists():
        return
    if hasattr(os, "chown"):
        with suppress(OSError):  # Only some users may, and only on some file systems.
            os.chown(new, -1, old.stat().st_gid)
            os.chown(new, old.stat().st_uid, -1)
    if new.stat().st_mode != old.stat().st_mode:
        shutil.copymode(old, new)


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Yield a scratch file that takes the place of `path` once it is safely on disk."""
    target = Path(os.path.realpath(path))  # A link stays a link.
    # With the start of the name alone, since the whole may be as long as a name can be.
    scratch = target.parent / f".{target.name[:32]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}"
    try:
        with scratch.open("xb") as file:
            _copy_permissions(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        if error.errno is None:
            raise OSError(f"{path} could not be written: {error}") from None
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            scratch.unlink()
