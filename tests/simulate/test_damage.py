"""Whatever is wrong with a run's files, or with writing a file, the error names that file."""

import errno
import io
import json
import os
import re
import shutil
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbnp as bnp
from jaxbnp._support.files import atomic_write

RELEASED = Path(__file__).parent / "format-1"
RECORD = json.loads((RELEASED / "run.json").read_text())


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(RELEASED, tmp_path / "run"))


def with_settings(**changed):
    settings = {name: x for name, x in (RECORD["settings"] | changed).items() if x is not ...}
    return json.dumps(RECORD | {"settings": settings})


RECORDS = {
    **{
        f"no {name}": with_settings(**{name: ...})
        for name in ("paths", "block_size", "keep_values", "dtype", "seed", "x")
    },
    **{f"block_size {x}": with_settings(block_size=x) for x in (0, -1, 1.5, "3", None, True)},
    **{
        f"{n} deep": with_settings(x=7).replace(' 7, "p', f'{"[" * n}{"]" * n}, "p')
        for n in (500, 10**5)
    },
    "a list": "[]",
    "settings in a list": json.dumps(RECORD | {"settings": []}),
    "a version in words": json.dumps(RECORD | {"format_version": "one"}),
    "empty": "",
}


@pytest.mark.parametrize("text", RECORDS.values(), ids=RECORDS)
def test_a_damaged_record(folder, text):
    (folder / "run.json").write_text(text)
    with pytest.raises(ValueError, match=r"run\.json is not a record"):
        bnp.simulate.load(folder)
    with pytest.raises(ValueError, match=r"run\.json is not a record"):
        bnp.simulate.values(bnp.StableProcess(0.5), jax.random.key(7), 5, x=0.5, directory=folder)


def claiming(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    return stream.getvalue() + bytes(32)


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize(
    ("name", "member"),
    [
        ("values", claiming((10**12,))),
        ("mean", claiming((10**6, 10**6))),
        ("values", np.zeros((3, 2))),
        ("paths", np.array(1e12)),
        ("m2", np.zeros(3)),
        ("mean", np.array(["a", "b"])),
        ("values_dtype", np.array("no such type")),
        ("m4", None),
    ],
    ids=range(8),
)
def test_a_damaged_block(folder, name, member, compression):
    path = folder / "block-00000001.npz"
    members = dict(np.load(path)) | {name: member}
    with zipfile.ZipFile(path, "w", compression) as archive:
        for label, own in members.items():
            if isinstance(own, np.ndarray):
                np.save(stream := io.BytesIO(), own)
                own = stream.getvalue()
            if own is not None:
                archive.writestr(f"{label}.npy", own)
    with pytest.raises(ValueError, match=r"block-00000001\.npz is not a block"):
        bnp.simulate.load(folder).values()


@pytest.mark.parametrize("name", ["x" * 255, "\N{GREEK SMALL LETTER ALPHA}" * 127], ids=len)
def test_the_longest_name_is_written(tmp_path, name):
    with atomic_write(tmp_path / name) as file:
        file.write(b"whole")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"whole"]


@pytest.mark.parametrize(
    "name", ["missing/file", "old/file", "x" * 300, "folder", "old"], ids=range(5)
)
def test_a_failed_write_names_the_file_and_leaves_nothing(tmp_path, monkeypatch, name):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (tmp_path / "old").write_text("kept")
    (tmp_path / "folder").mkdir()
    if name == "old":
        monkeypatch.setattr(os, "fsync", full)
    named = re.escape(f": '{tmp_path / name}'") + "$"
    with pytest.raises(OSError, match=named), atomic_write(tmp_path / name) as file:
        file.write(b"new")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["folder", "old"]
    assert (tmp_path / "old").read_text() == "kept"
