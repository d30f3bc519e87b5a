"""The two kinds of run: one returns every value, the other a summary."""

import math
import os
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import as_count, check_key, checked_points, require_function
from jaxbnp._support.memory import check_fits_on_host
from jaxbnp._support.progress import track
from jaxbnp._support.warn import warn
from jaxbnp._xla.blocks import atoms_in_a_block, vmap_in_blocks
from jaxbnp._xla.settings import chosen_devices, uncommitted
from jaxbnp.methods import Method
from jaxbnp.sampling.draws import slots
from jaxbnp.sampling.sampler import Sampler, default_that_fits
from jaxbnp.simulate import devices, resuming, settings, storage
from jaxbnp.simulate.moments import Block, Moments, Summary

Statistic = Callable[[Any], ArrayLike]
Directory = str | os.PathLike[str]


@dataclass
class _Plan:
    """Checked arguments of a run."""

    law: Sampler
    key: Array
    paths: int
    statistic: Statistic | None
    x: Any
    method: Method | None
    block_size: Any
    directory: Directory | None
    record: Statistic | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.law, Sampler):
            raise TypeError(f"process must be a process or a posterior, got {self.law!r}")
        check_key(self.key)
        self.devices, self.key = chosen_devices(self.key), uncommitted(self.key)
        self.paths = as_count("paths", self.paths)
        if self.x is None and self.statistic is None:
            raise TypeError("give a statistic of the measure, points x for its cdf, or both")
        if self.statistic is not None:
            require_function("statistic", self.statistic)
        numbers = 1
        if self.x is not None:
            self.x = np.asarray(checked_points(self.law.dtype, self.x))
            numbers = 4 * (self.x.size + 1)
        if self.x is None or self.method is not None:
            self.method = self.law.checked_method(self.method or default_that_fits(self.law))
            numbers += slots(self.law, self.method) * (1 + self.law.base_measure.atom.size)
        _ = self.law.fixed_atoms  # Once they are traced, data that cannot be atoms raise no error.
        # One path's result, whose size bounds the block too. Faults show here, before any writing.
        self.result, self.recorded = jax.eval_shape(partial(self._draw, 1), self.law, self.key)
        if self.block_size is None and self.directory is not None:
            # The default depends on the kind of device, which need not be the one that began.
            self.block_size = storage.saved_block_size(Path(self.directory), self.paths)
        if self.block_size is None:
            numbers = max(numbers * math.prod(self.law.batch_shape), self.result.size)
            self.block_size = max(atoms_in_a_block(self.law.dtype) // numbers, 1)
        self.block_size = min(as_count("block_size", self.block_size), self.paths)

    def _draw(self, paths: int, law: Sampler, key: Array) -> tuple[Array, Array | None]:
        drawn: Any
        if self.x is None:
            drawn = law.sample(key, paths, method=self.method)
        else:
            drawn = law.sample_cdf(key, self.x, paths, method=self.method)

        def applied(function: Statistic) -> Array:
            result = drawn.map(function) if self.x is None else vmap_in_blocks(function, drawn)
            if not isinstance(result, Array):
                raise TypeError(f"statistic must return one array, got a {type(result).__name__}")
            return jnp.asarray(result)

        values = drawn if self.statistic is None else applied(self.statistic)
        return values, None if self.record is None else applied(self.record)

    def room_for(self, one: Any) -> np.ndarray:
        """For every path's row of this type."""
        check_fits_on_host(self.paths * one.size, one.dtype)
        return np.empty((self.paths, *one.shape[1:]), one.dtype)

    def rows_of(self, number: int) -> slice:
        return slice(number * self.block_size, (number + 1) * self.block_size)

    def blocks(self, keep_values: bool, progress: bool) -> Generator[Block, None, None]:
        """Every block in order: read if it was saved, else drawn and saved."""
        draw = partial(self._draw, self.block_size)
        sizes = self.paths, self.block_size
        runner = devices.BlockRunner(draw, self.law, self.key, self.devices, *sizes, keep_values)

        def redraw(number: int) -> Block:
            (block,) = runner.blocks(range(number, number + 1))
            return block

        saved, done, leader = None, 0, jax.process_index() == 0
        with ExitStack() as claim:
            if self.directory is not None:
                saved = storage.RunFiles(Path(self.directory), self._settings(keep_values))
                with devices.on_all_hosts_or_none():
                    if leader:
                        claim.enter_context(saved.claimed())
                done = saved.saved_blocks()
                devices.agree_across_hosts(done)
                kept = resuming.checked_blocks(saved, done, keep_values, self.recorded, redraw)
                for number, block in enumerate(kept):
                    # A run that began with no records never saved these paths.
                    yield redraw(number) if self.record and block.records is None else block
            numbers = range(done, math.ceil(self.paths / self.block_size))
            drawn = claim.enter_context(closing(runner.blocks(numbers)))
            for number in track(numbers, "Sampling", progress and leader):
                block = next(drawn)
                if saved and leader:
                    saved.write(number, block)
                yield block

    def _settings(self, keep_values: bool) -> dict[str, Any]:
        x = None if self.x is None else self.x.tolist()
        sizes = {"paths": self.paths, "block_size": self.block_size, "keep_values": keep_values}
        return settings.describe(self.law, self.key, self.method, self.statistic, x=x, **sizes)


def _tell_of_nan(found: np.ndarray) -> None:
    if found.size and np.isnan(found.min()):
        warn(
            "the statistic is NaN for some paths. It runs under jit, where a path's sample or "
            "expect gives NaN in place of an error; try those on process.sample(key, 100)"
        )


def values(
    process: Sampler,
    key: Array,
    paths: int,
    statistic: Statistic | None = None,
    *,
    x: ArrayLike | None = None,
    method: Method | None = None,
    directory: Directory | None = None,
    block_size: int | None = None,
    progress: bool = True,
) -> np.ndarray:
    """Compute a statistic of many paths, a block at a time.

    Args:
        process: A prior or a posterior.
        key: A JAX random key.
        paths: How many paths to draw.
        statistic: A JAX function from one path to one array. It is given the path's
            `RandomMeasure` or, if `x` is set, its cdf at x.
        x: Points for the cdf, which is exact unless there is a `method`.
        method: How to draw the weights.
        directory: Where to save each block as it finishes. The same call then resumes the
            run.
        block_size: The paths in a block; by default a saved run's, or one that suits the kind of
            device. The result depends on it, and not on the number of devices.
        progress: Whether to show a bar on a terminal.

    Returns:
        Each path's statistic, along the first axis.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> prior = bnp.DirichletProcess(4.0)
        >>> bnp.simulate.values(prior, jax.random.key(0), 1000, x=[0.2, 0.5]).shape
        (1000, 2)
    """
    plan = _Plan(process, key, paths, statistic, x, method, block_size, directory)
    result = plan.room_for(plan.result)
    with closing(plan.blocks(True, progress)) as blocks:
        for number, drawn in enumerate(blocks):
            result[plan.rows_of(number)] = drawn.values
    _tell_of_nan(result)
    return result


def summarize(
    process: Sampler,
    key: Array,
    paths: int,
    statistic: Statistic | None = None,
    *,
    x: ArrayLike | None = None,
    method: Method | None = None,
    directory: Directory | None = None,
    block_size: int | None = None,
    progress: bool = True,
    keep_values: bool = False,
) -> Summary:
    """Summarise a statistic of many paths, in constant memory.

    Args:
        process: A prior or a posterior.
        key: A JAX random key.
        paths: How many paths to draw.
        statistic: A JAX function from one path to one array. It is given the path's
            `RandomMeasure` or, if `x` is set, its cdf at x.
        x: Points for the cdf, which is exact unless there is a `method`.
        method: How to draw the weights.
        directory: Where to save each block as it finishes. The same call then resumes the
            run.
        block_size: The paths in a block; by default a saved run's, or one that suits the kind of
            device. The result depends on it, and not on the number of devices.
        progress: Whether to show a bar on a terminal.
        keep_values: Whether to save every value in `directory` too.

    Returns:
        Its mean and variance with their standard errors, each shaped as the statistic.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> prior = bnp.DirichletProcess(4.0)
        >>> summary = bnp.simulate.summarize(prior, jax.random.key(0), 20_000, x=0.5)
        >>> print(f"{summary.variance:.2f}")
        0.05
    """
    if keep_values and directory is None:
        raise ValueError("keep_values needs a directory to keep them in")
    plan = _Plan(process, key, paths, statistic, x, method, block_size, directory)
    if plan.result.dtype.kind == "c":
        raise TypeError("statistic must be real to have moments; stack its two parts")
    with closing(plan.blocks(keep_values, progress)) as blocks:
        summary = reduce(Moments.merge, (block.moments for block in blocks)).summary()
    _tell_of_nan(summary.minimum)
    return summary


def summarize_and_record(
    process: Sampler,
    key: Array,
    paths: int,
    record: Statistic,
    *,
    statistic: Statistic | None = None,
    x: ArrayLike | None = None,
    method: Method | None = None,
    directory: Directory | None = None,
    keep_values: bool = False,
) -> tuple[Summary, np.ndarray]:
    """The run that `summarize` makes, and `record` of each of its paths, which its blocks hold."""
    plan = _Plan(process, key, paths, statistic, x, method, None, directory, record)
    records, moments = plan.room_for(plan.recorded), []
    with closing(plan.blocks(keep_values, True)) as blocks:
        for number, block in enumerate(blocks):
            records[plan.rows_of(number)] = block.records
            moments.append(block.moments)
    return reduce(Moments.merge, moments).summary(), records
