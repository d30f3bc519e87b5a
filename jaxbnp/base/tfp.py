"""Bases from TensorFlow Probability, bare or in NumPyro's wrapper."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbnp._support.checks import Shape
from jaxbnp.base.adapter import Adapter, lineage
from jaxbnp.base.marginals import (
    Marginal,
    Unavailable,
)
from jaxbnp.base.tfp_marginals import marginal_of
from jaxbnp.base.tfp_traits import as_tuple, distributions_in, is_discrete, kinds_of
from jaxbnp.variates.stream import Stream


class TfpAdapter(Adapter):
    @staticmethod
    def accepts(source: Any) -> bool:
        return "Distribution" in kinds_of(source) or "TFPDistribution" in lineage(source, "numpyro")

    @property
    def distribution(self) -> Any:
        return self.source if kinds_of(self.source) else self.source.tfp_dist

    @staticmethod
    def is_pytree(source: Any) -> bool:
        try:
            jax.tree.flatten(source)
        # It has not declared its parameters to TFP, or is a named joint law that TFP mishandles.
        except (NotImplementedError, AttributeError):
            return False
        return True

    def draw(self, stream: Stream, shape: Shape) -> Any:
        return self.distribution.sample(shape, seed=stream.key())

    def batch_shape(self) -> Shape:
        return as_tuple(self.distribution.batch_shape)

    def has_atoms(self) -> bool:
        return is_discrete(self.distribution)

    def runs_users_code(self) -> bool:
        return "JointDistribution" in kinds_of(self.distribution) or super().runs_users_code()

    def is_reparameterized(self) -> bool:
        return "NOT_REPARAMETERIZED" not in repr(self.distribution.reparameterization_type)

    def describe(self) -> str:
        """A TFP distribution's own repr hides its parameters."""
        given = self.distribution.parameters.items()
        listed = [f"{name}={x}" for name, x in given if not isinstance(x, bool | str | type | None)]
        return f"{type(self.distribution).__name__.lstrip('_')}({', '.join(listed)})"

    def marginal(self) -> Marginal:
        return marginal_of(self.distribution)

    def conditional(self, leaf: int, earlier: dict[int, Array]) -> Any:
        return self.distribution


class TfpJointAdapter(TfpAdapter):
    """For a `JointDistribution`, whose atoms are pytrees."""

    @staticmethod
    def accepts(source: Any) -> bool:
        return "JointDistribution" in kinds_of(source)

    def draw(self, stream: Stream, shape: Shape) -> Any:
        # One atom at a time, since a model need not broadcast over a sample shape.
        keys = jax.random.split(stream.key(), int(np.prod(shape)))
        atoms = jax.vmap(lambda key: self.source.sample(seed=key))(keys)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), atoms)

    def batch_shape(self) -> Shape:
        declared = self.source.batch_shape
        parts = jax.tree.leaves(declared, is_leaf=lambda shape: hasattr(shape, "as_list"))
        if len(shapes := set(map(as_tuple, parts))) > 1:
            raise ValueError(
                f"the parts of a joint base must share one batch shape, got {declared}; wrap a "
                "vector part in tfd.Independent, or give every part the whole batch"
            )
        return shapes.pop()

    def _parts(self, given: dict[int, Array]) -> list[Any]:
        structure: Any = jax.tree.structure(self.source.dtype)
        value = structure.unflatten([given.get(leaf) for leaf in range(structure.num_leaves)])
        parts, _ = self.source.sample_distributions(seed=jax.random.key(0), value=value)
        return distributions_in(parts)

    def has_atoms(self) -> bool:
        return all(map(is_discrete, self._parts({})))

    def describe(self) -> str:
        return f"{type(self.source).__name__.lstrip('_')}({self.source.event_shape})"

    def marginal(self) -> Marginal:
        raise Unavailable("its atoms are pytrees")

    def site_order(self) -> list[int]:
        structure: Any = jax.tree.structure(self.source.dtype)
        numbers = structure.unflatten(range(structure.num_leaves))
        if "JointDistributionNamed" not in kinds_of(self.source):
            return jax.tree.leaves(numbers)
        named = numbers if isinstance(numbers, dict) else numbers._asdict()
        return jax.tree.leaves([named[name] for name, _ in self.source.resolve_graph()])

    def conditional(self, leaf: int, earlier: dict[int, Array]) -> Any:
        parts = self._parts(earlier)
        if any("JointDistribution" in kinds_of(part) for part in parts):
            raise Unavailable("it nests one joint distribution in another")
        return parts[leaf]

    def log_prob(self, atom: Any) -> Array:
        return self.source.log_prob(atom)
