"""A checked request for paths, and the choice of a kernel that is likely to be compiled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array

from jaxbnp._support.checks import Shape, ShapeLike, as_shape, check_key
from jaxbnp._support.padding import bucket
from jaxbnp._xla.reuse import Padding, can_pad, flattened, is_worth_drafting, is_worth_padding
from jaxbnp._xla.room import with_room, with_room_for_a_path
from jaxbnp.methods import Method
from jaxbnp.processes import draws
from jaxbnp.processes.batching import Extent, paths_in_a_block
from jaxbnp.processes.law import Law
from jaxbnp.processes.plan import Plan

# What a cell or an observation costs, in atoms.
_SLOW = 4
# These pool the fixed atoms by cell, so the draws do not depend on their padding, which is cheap.
_POOLING, _LEAST_POOLED = (draws.masses, draws.exact_cdf), 2**12


@dataclass(frozen=True)
class Request:
    law: Law
    key: Array
    shape: Shape

    @classmethod
    def of(cls, law: Law, key: Array, shape: ShapeLike, numbers: int, path_size: int) -> "Request":
        """For a result with this many numbers for each path."""
        check_key(key)
        if law.base_measure.stacked_axes:
            raise ValueError("this process holds a stack of bases, so call it under jax.vmap")
        shape = as_shape(shape)
        key = with_room(key, math.prod(shape + law.batch_shape) * numbers, law.dtype, law)
        key = with_room_for_a_path(key, path_size, law.dtype)
        if path_size >= 2**31:
            raise ValueError(f"a path must have under 2**31 atoms or items, got {path_size:,}")
        return cls(law, key, shape)

    def paths(self, kernel: Callable[..., Any], method: Method) -> Any:
        """Weights, with or without their atoms."""
        fixed, size = draws.num_fixed(self.law), self.law.base_measure.atom.size
        plan = self._plan(kernel, method, 0, (method.size + bucket(fixed)) * size)
        first = plan.padding.size(fixed)
        slots = np.r_[:fixed, first : first + method.size] if fixed < first else slice(None)
        return plan.run(keep=slots, static=(method,))

    def cdf(self, kernel: Callable[..., Array], x: Any, method: Method | None = None) -> Array:
        # The points are one fewer than the cells.
        plan = self._plan(kernel, method, x.size + 1, bucket(x.size + 1), x)
        static = () if method is None else (method,)
        if not (plan.padding.is_on and self.law.base_measure.atom.is_scalar):
            return plan.run(x, static=static)
        points = plan.padding.pad(flattened(x), bucket(x.size + 1) - 1, fill=np.inf)
        return plan.run(points, keep=slice(x.size), static=static, each=x.shape)

    def masses(self, base_masses: Any, cells: Any) -> Array:
        k = base_masses.shape[1]
        plan = self._plan(draws.masses, None, k, bucket(k), (base_masses, cells))
        base_masses = plan.padding.pad(base_masses, plan.padding.size(k), 1, 0)
        cells = plan.padding.pad(cells, draws.num_fixed(plan.law))
        return plan.run(base_masses, cells, keep=slice(k))

    def sequences(self, kernel: Callable[..., Any], n: int) -> Any:
        held = (bucket(n) + bucket(draws.num_fixed(self.law))) * self.law.base_measure.atom.size
        plan = self._plan(kernel, None, n, held)
        return plan.run(keep=slice(n), static=(plan.padding.size(n),))

    def _plan(
        self, kernel: Any, method: Method | None, columns: int, held: int, inputs: Any = ()
    ) -> Plan:
        """Beside the method's atoms, a path takes `columns`. Its result has `held` numbers."""
        law, leading = self.law, self.shape + self.law.batch_shape
        atoms, fixed = 0 if method is None else method.size, draws.num_fixed(law)
        drawn, least = (0, _LEAST_POOLED) if kernel in _POOLING else (fixed, 0)
        # Padding must not change the blocks, since each has its own stream.
        padded_columns = bucket(drawn) + bucket(columns)
        exact = Extent(leading, paths_in_a_block(law, atoms + padded_columns, method))
        plain = Plan(kernel, law, self.key, leading, exact)
        padded = plain.rounded_up()
        if not can_pad((law, self.key, inputs), padded.paths_drawn * held):
            return plain

        needed = math.prod(leading) * (atoms + _SLOW * (drawn + columns))
        work = padded.paths_drawn * (atoms + _SLOW * padded_columns)
        call = kernel, method, type(law)
        shared = call, padded.extent.shape, padded_columns
        waste = work * (1 + is_worth_drafting(shared, 0)) - needed
        if not is_worth_padding((call, leading, fixed, columns), waste):
            return plain
        padded = replace(padded, padding=Padding(True), is_draft=is_worth_drafting(shared, work))
        return replace(padded, law=law.with_padding(Padding(True, least)))
