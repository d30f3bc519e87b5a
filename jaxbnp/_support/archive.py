"""Nested dicts, lists and arrays as one checked file: a zip of JSON and .npy members.

Nothing in it is compressed, so reading it never takes more memory than the file's own size.
"""

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxbnp._support.files import atomic_write
from jaxbnp._support.tagged import tagged, untagged

_HEADER, _CONTENTS = "format.json", "contents.json"
_MOST_DEFLATION = 1032


def _plain(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[member := f"{name[1:]}.npy"] = value
        return {"$array": member}
    if isinstance(value, dict):
        return {key: _plain(own, f"{name}/{key}", arrays) for key, own in value.items()}
    if isinstance(value, list):
        return [_plain(own, f"{name}/{place}", arrays) for place, own in enumerate(value)]
    return tagged(value)


def _require_replaceable(path: Path, kind: str) -> None:
    """An empty file holds nothing to lose, and is how a temporary one begins."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent}")
    if not path.exists():
        return
    is_own = path.is_file() and not path.stat().st_size
    if path.is_file():
        with (
            suppress(zipfile.BadZipFile, KeyError, TypeError, ValueError),
            zipfile.ZipFile(path) as old,
        ):
            is_own = json.loads(old.read(_HEADER))["format"] == kind
    if not is_own:
        raise FileExistsError(
            f"{path} exists and is not a {kind}; choose another name, or delete it"
        )
    if not path.stat().st_mode & 0o222:
        raise PermissionError(f"{path} is read-only; choose another name, or delete it")


def write(path: Path, kind: str, version: int, contents: dict[str, Any]) -> None:
    _require_replaceable(path, kind)
    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(_plain(contents, "", arrays), indent=1, allow_nan=False).encode()
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        members: dict[str, Any] = {_CONTENTS: text, **arrays}
        digests = {}
        for name, member in members.items():
            if isinstance(member, np.ndarray):
                np.save(buffer := io.BytesIO(), member, allow_pickle=False)
                member = buffer.getvalue()
            archive.writestr(name, member)
            digests[name] = hashlib.sha256(member).hexdigest()
        header = {"format": kind, "version": version, "sha256": digests}
        archive.writestr(_HEADER, json.dumps(header, indent=1))


class Refusal(ValueError):
    """Its message is ready for the user."""


@contextmanager
def told_as_damage(path: Path, kind: str, remedy: str = "") -> Iterator[None]:
    """A file can be wrong in too many ways to foresee, and each reader fails in its own."""
    try:
        yield
    except (Refusal, ImportError):
        raise
    except Exception as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is not a {kind}, or has been cut short or altered: {reason}{remedy}"
        ) from error


def require_honest_sizes(file: BinaryIO) -> None:
    """Of an .npz, since NumPy makes room for whatever a member's header claims."""
    file_bytes, archive = file.seek(0, io.SEEK_END), zipfile.ZipFile(file)
    for member in archive.infolist():
        with archive.open(member) as stream:
            np.lib.format.read_magic(stream)
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        most = min(member.file_size, file_bytes * (_MOST_DEFLATION if member.compress_type else 1))
        if math.prod(shape) * max(dtype.itemsize, 1) > most:
            raise ValueError(f"{member.filename} has {most:,} bytes, and claims the shape {shape}")


def _array(data: bytes) -> np.ndarray:
    np.lib.format.read_magic(stream := io.BytesIO(data))
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    size = math.prod(shape) * dtype.itemsize
    if (
        dtype.kind not in "biuf"
        or size != len(data) - stream.tell()
        or max((0, *shape)) > len(data)
    ):
        raise ValueError(f"an array of {len(data):,} bytes claims the shape {shape} of {dtype}")
    flat = np.frombuffer(data, dtype, offset=stream.tell()).astype(dtype.newbyteorder("="))
    return flat.reshape(shape, order="F" if is_fortran else "C")


def read(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], int]:
    """The contents, and their version."""
    with path.open("rb") as file, told_as_damage(path, kind), zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        claimed = sum(max(member.file_size, member.compress_size) for member in members)
        if claimed > path.stat().st_size or any(member.compress_type for member in members):
            raise ValueError(f"its members are compressed, or claim {claimed:,} bytes")
        header = json.loads(archive.read(_HEADER))
        if header["format"] != kind or not header["version"] >= 1:
            raise ValueError(f"it says that it is a {header['format']}, {header['version']}")
        if header["version"] > newest:
            raise Refusal(
                f"{path} has format version {header['version']}, and this release reads up to "
                f"{newest}; upgrade jaxbnp"
            )

        def checked(name: str) -> bytes:
            # Each is read once, so that a small file cannot name a member many times.
            digest, data = header["sha256"].pop(name), archive.read(name)
            if hashlib.sha256(data).hexdigest() != digest:
                raise ValueError(f"the checksum of {name} is wrong")
            return data

        def restored(fields: dict[str, Any]) -> Any:
            if len(fields) != 1 or not (tag := next(iter(fields))).startswith("$"):
                return fields
            return _array(checked(fields[tag])) if tag == "$array" else untagged(tag, fields[tag])

        return json.loads(checked(_CONTENTS), object_hook=restored), header["version"]
