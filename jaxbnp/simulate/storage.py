"""A run on disk: `run.json`, and one `.npz` file for each finished block.

Every file is written whole or not at all, so whatever stops a run, the files present are good.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbnp._support.archive import Refusal, require_honest_sizes, told_as_damage
from jaxbnp._support.files import PARTIAL_SUFFIX, atomic_write
from jaxbnp._support.locks import locked
from jaxbnp._support.memory import check_fits_on_host
from jaxbnp._version import __version__
from jaxbnp.simulate.moments import Block, Moments, Summary
from jaxbnp.simulate.settings import check_saved, differences

FORMAT_VERSION = 1
_MANIFEST = "run.json"
_OF_THE_SYSTEM = {"lost+found", ".DS_Store", ".ipynb_checkpoints", ".snapshot", "Thumbs.db"}


@dataclass(frozen=True)
class RunFiles:
    """Reads and writes the files of one run."""

    directory: Path
    settings: dict[str, Any]

    def _path(self, number: int) -> Path:
        return self.directory / f"block-{number:08d}.npz"

    @property
    def all_blocks(self) -> int:
        return -(-self.settings["paths"] // self.settings["block_size"])

    def saved_blocks(self) -> int:
        count = 0
        while count < self.all_blocks and self._path(count).exists():
            count += 1
        return count

    def blocks(self, with_values: bool) -> Iterator[Block]:
        if not (count := self.saved_blocks()):
            raise ValueError(f"the run in {self.directory} has not finished a block yet")
        shape = self.read(0, False).moments.mean.shape
        for number in range(count):
            if (block := self.read(number, with_values)).moments.mean.shape != shape:
                raise ValueError(f"{self._path(number)} holds another statistic than block 0")
            yield block

    @contextmanager
    def _open(self, number: int) -> Iterator[Any]:
        path, remedy = self._path(number), "; delete it and resume the run"
        damage = told_as_damage(path, "block of this run", remedy)
        with path.open("rb") as file, damage:
            require_honest_sizes(file)
            with np.lib.npyio.NpzFile(file) as arrays:
                yield arrays

    def read(self, number: int, with_values: bool, recorded: Any = None) -> Block:
        """With its records if it has any, and `recorded` gives the type of one."""
        size = self.settings["block_size"]
        paths = min(size, self.settings["paths"] - number * size)
        with self._open(number) as arrays:
            moments = Moments(
                *(arrays[name].astype(float, casting="safe") for name in Moments._fields)
            )
            if moments.paths.shape or moments.paths != paths:
                raise ValueError(f"it claims {moments.paths} paths, for {paths}")
            values = _unpack(arrays) if with_values else None
            records = None if recorded is None else arrays.get("records")
            shapes = [(field, moments.mean.shape) for field in moments[1:]]
            shapes += [(values, (paths, *moments.mean.shape))] * with_values
            shapes += [] if records is None else [(records, (paths, *recorded.shape[1:]))]
            for array, shape in shapes:
                if array.shape != shape:
                    raise ValueError(f"an array has the shape {array.shape}, for {shape}")
            return Block(moments, values, records)

    def release(self, number: int) -> str:
        """The version of jaxbnp that drew a block. The first did not record itself."""
        with self._open(number) as arrays:
            return str(arrays.get("release", "0.1.0"))

    def write(self, number: int, block: Block) -> None:
        values = {} if block.values is None else _pack(block.values)
        values |= {} if block.records is None else {"records": block.records}
        with atomic_write(self._path(number)) as file:
            np.savez(file, release=__version__, **block.moments._asdict(), **values)

    def check(self) -> None:
        """Raise unless this run can begin or resume in the directory. This writes nothing."""
        directory = self.directory
        names = {path.name for path in directory.iterdir()} if directory.exists() else set()
        if _MANIFEST in names:
            if changed := differences(load(directory).settings, self.settings):
                raise ValueError(
                    f"{directory} holds a run with other settings: {'; '.join(changed)}. Repeat "
                    "those settings to resume it, or name another directory"
                )
        elif names - _OF_THE_SYSTEM - {path.name for path in _leftovers(directory)}:
            raise ValueError(
                f"directory must be new, empty or hold a run, but {directory} has other files "
                f"and no {_MANIFEST}"
            )

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Be the directory's only writer, and clear what a killed run left half-written."""
        if self.directory.is_file():
            raise NotADirectoryError(f"{self.directory} is a file, and a run needs a directory")
        self.directory.mkdir(parents=True, exist_ok=True)
        busy = f"another run is using {self.directory}; wait for it, or name another directory"
        manifest = self.directory / _MANIFEST
        # The directory's lock guards the making of the manifest, whose lock other hosts see too.
        with locked(self.directory, busy):
            self.check()
            if not manifest.exists():
                record = {"format_version": FORMAT_VERSION, "settings": self.settings}
                with atomic_write(manifest) as file:
                    file.write(json.dumps(record, indent=1).encode())
            with locked(manifest, busy):
                for leftover in _leftovers(self.directory):
                    leftover.unlink()
                yield


def _pack(values: np.ndarray) -> dict[str, Any]:
    """NumPy cannot save JAX's narrow types, such as bfloat16, but float32 holds them exactly."""
    if np.issubdtype(values.dtype, np.number) or values.dtype == np.bool_:
        return {"values": values}
    return {"values": values.astype(np.float32), "values_dtype": values.dtype.name}


def _unpack(arrays: Any) -> np.ndarray:
    values = arrays["values"]
    if "values_dtype" in arrays:
        return values.astype(jnp.dtype(str(arrays["values_dtype"])))
    # Release 0.2.0 saved bfloat16 as bare bytes.
    return values.view(jnp.bfloat16) if values.dtype == np.dtype("V2") else values


@dataclass(frozen=True)
class SavedRun:
    """A run on disk, finished or not, from `load`.

    Args:
        directory: Where it lies.
        settings: What identifies it: the process, the key, the method and the sizes.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> prior = bnp.DirichletProcess(4.0)
        >>> _ = bnp.simulate.values(prior, jax.random.key(0), 1000, x=[0.2, 0.5], directory="run")
        >>> run = bnp.simulate.load("run")
        >>> run.complete, run.values().shape
        (True, (1000, 2))
    """

    directory: Path
    settings: dict[str, Any]

    @property
    def complete(self) -> bool:
        """Whether every block has been saved."""
        return self._files.saved_blocks() == self._files.all_blocks

    def summary(self) -> Summary:
        """Summarise the statistic.

        Returns:
            Its summary over the paths that have been saved.
        """
        return reduce(
            Moments.merge, (block.moments for block in self._files.blocks(False))
        ).summary()

    def values(self) -> np.ndarray:
        """Read the values, if the run kept them.

        Returns:
            The statistic of each path that has been saved, along the first axis.
        """
        if not self.settings["keep_values"]:
            raise ValueError(f"the run in {self.directory} kept summaries only; see keep_values")
        first = np.asarray(next(self._files.blocks(True)).values)
        # Twice, since the blocks and their concatenation exist together.
        check_fits_on_host(2 * first.size * self._files.saved_blocks(), first.dtype)
        return np.concatenate([np.asarray(block.values) for block in self._files.blocks(True)])

    @property
    def _files(self) -> RunFiles:
        return RunFiles(self.directory, self.settings)


def _leftovers(directory: Path) -> list[Path]:
    return [
        path
        for name in ("block-", _MANIFEST)
        for path in directory.glob(f".{name}*{PARTIAL_SUFFIX}")
    ]


def saved_block_size(directory: Path, paths: int) -> int | None:
    """That of a run of this many paths, if the directory holds one."""
    settings = load(directory).settings if (directory / _MANIFEST).is_file() else {}
    return settings.get("block_size") if settings.get("paths") == paths else None


def load(directory: str | os.PathLike[str]) -> SavedRun:
    """Open what `values` or `summarize` saved, in this release or an earlier one.

    Args:
        directory: The run's directory.

    Returns:
        The run, finished or not.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> prior = bnp.DirichletProcess(4.0)
        >>> _ = bnp.simulate.values(prior, jax.random.key(0), 1000, x=[0.2, 0.5], directory="run")
        >>> bnp.simulate.load("run").settings["paths"]
        1000
    """
    if Path(directory).is_file():
        raise NotADirectoryError(
            f"{directory} is a file; load opens a run's directory, and numpy.load an .npz"
        )
    path = Path(directory) / _MANIFEST
    text = path.read_bytes()
    with told_as_damage(path, "record of a jaxbnp run"):
        manifest = json.loads(text)
        if (version := manifest["format_version"]) > FORMAT_VERSION:
            raise Refusal(f"{path} has format version {version}; upgrade jaxbnp to read it")
        check_saved(settings := manifest["settings"])
    return SavedRun(Path(directory), settings)
