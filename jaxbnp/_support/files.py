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
    path = Path(os.path.realpath(path))  # A link stays a link.
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    try:
        with scratch.open("xb") as file:
            _copy_permissions(path, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
