"""A random measure as the base of another process, which gives hierarchical priors."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbnp._support.checks import Shape
from jaxbnp.base.adapter import Adapter
from jaxbnp.base.integration import Request
from jaxbnp.base.marginals import Marginal, Unavailable
from jaxbnp.base.rules import Integral
from jaxbnp.measure import cdf, choosing, expectation
from jaxbnp.measure.paths import Paths, per_base
from jaxbnp.measure.random_measure import RandomMeasure, as_paths
from jaxbnp.measure.weights import has_no_residual
from jaxbnp.variates.stream import Stream


class MeasureAdapter(Adapter):
    """Its paths are the members of the batch."""

    @staticmethod
    def accepts(source: Any) -> bool:
        return isinstance(source, RandomMeasure)

    @staticmethod
    def prepare(source: Any) -> RandomMeasure:
        return replace(source, closed=has_no_residual(source))

    def draw(self, stream: Stream, shape: Shape) -> Any:
        return choosing.sample(as_paths(self.source), stream.key(), shape)

    def batch_shape(self) -> Shape:
        return self.source.shape

    def has_atoms(self) -> bool:
        return True

    def is_reparameterized(self) -> bool:
        return False

    def marginal(self) -> Marginal:
        paths = as_paths(self.source)
        if not paths.base.atom.is_array:
            raise Unavailable("its atoms are pytrees")
        if not paths.closed and (reason := paths.base.why_no_cdf()):
            raise Unavailable(f"its own base has none, since {reason}")
        return _PathsMarginal(paths)

    def integrate(self, request: Request) -> Integral:
        return per_base(lambda p: expectation.integrate_paths(p, request), as_paths(self.source))

    def select(self, members: Array) -> RandomMeasure:
        return self.source[jnp.unravel_index(members, self.source.shape)]

    def conditional(self, leaf: int, earlier: dict[int, Array]) -> Any:
        raise Unavailable("a RandomMeasure has none")


@dataclass(frozen=True)
class _PathsMarginal(Marginal):
    paths: Paths

    def _by_path(self, function: Any, values: Array) -> Array:
        def one(paths: Paths, values: Array) -> Array:
            return paths.from_rows(function(paths, values))

        found = per_base(one, self.paths, jnp.moveaxis(values, 0, len(self.paths.shape)))
        return jnp.moveaxis(found, -1, 0).astype(values.dtype)

    def cdf(self, x: Array) -> Array:
        def evaluate(paths: Paths, x: Array) -> Array:
            levels = None if paths.closed else paths.as_rows(paths.base.cdf_by_path(x))
            return cdf.cdf_of_rows(paths, paths.as_rows(x), levels)

        return self._by_path(evaluate, x)

    def quantile(self, q: Array) -> Array:
        return self._by_path(lambda paths, q: cdf.quantile_of_rows(paths, paths.as_rows(q)), q)
