"""A checked request for paths, whose inputs are padded to fit the plan that serves it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxbnp._support.checks import Shape, ShapeLike, as_shape, check_key
from jaxbnp._support.padding import bucket
from jaxbnp._xla.reuse import flattened
from jaxbnp._xla.room import with_room, with_room_for_a_path
from jaxbnp.methods import Method
from jaxbnp.processes import draws
from jaxbnp.processes.law import Law
from jaxbnp.processes.plan import Plan
from jaxbnp.processes.planning import plan_for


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
        first = draws.num_fixed(plan.law)
        slots = np.r_[:fixed, first : first + method.size] if fixed < first else slice(None)
        return plan.run(keep=slots, static=(method,))

    def cdf(self, kernel: Callable[..., Array], x: Any, method: Method | None = None) -> Array:
        # The points are one fewer than the cells.
        plan = self._plan(kernel, method, x.size + 1, bucket(x.size + 1), x)
        static = () if method is None else (method,)
        if not (plan.padding.is_on and self.law.base_measure.atom.is_scalar):
            return plan.run(x, static=static)
        points = plan.padding.pad(flattened(x), plan.padding.size(x.size + 1) - 1, fill=np.inf)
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
        return plan_for(kernel, self.law, self.key, self.shape, method, columns, held, inputs)
