"""What defines a process: its parameters, its partition law and its constructions."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import GetAttrKey, register_pytree_with_keys
from jax.typing import ArrayLike

from jaxbnp._support.checks import Domain, Shape, checked_floats, common_shape, is_traced
from jaxbnp._support.precision import as_float64
from jaxbnp.base import Base
from jaxbnp.measure import Weights
from jaxbnp.methods import Method
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.sampling.law import Constructions, look_up
from jaxbnp.sampling.sampler import Sampler
from jaxbnp.sampling.truncation import Crowding, is_plainly_safe
from jaxbnp.weights.construction import Construction
from jaxbnp.weights.diversity import AllJumps
from jaxbnp.weights.noise import KeyNoise


def fixed(value: float, dtype: np.dtype) -> Array:
    """A parameter that a process holds constant; concrete even under `jit`."""
    with jax.ensure_compile_time_eval():
        return jnp.asarray(value, dtype)


class Unseen(ABC):
    """The part of a posterior that lies off the seen values.

    Its mass is on the scale at which a value seen nⱼ times has a Gamma(nⱼ - α) jump.
    """

    @abstractmethod
    def draw(self, noise: KeyNoise, method: Method) -> tuple[Weights, Array]:
        """Its own normalized weights, and its log mass as a column."""

    @abstractmethod
    def draw_log_masses(self, noise: KeyNoise, base_masses: Array) -> Array:
        """The logs of its masses on the cells of a partition."""

    @abstractmethod
    def draw_all_jumps(self, noise: KeyNoise) -> AllJumps: ...


class Prior(Sampler):
    """A law whose pytree leaves are named parameters, and those of its base."""

    domains: ClassVar[dict[str, Domain]]
    """The allowed values of each parameter, in the order of the constructor."""
    held: ClassVar[dict[str, float]] = {}
    """The values of those that a mixture does not learn, when it is given the class."""
    constructions: ClassVar[Constructions]
    unseen_constructions: ClassVar[Constructions]
    """Those that fit the unseen part of a posterior."""
    discount: Array
    _base: Base

    def __init__(self, base: Any, *parameters: ArrayLike) -> None:
        named = zip(self.domains.items(), parameters, strict=True)
        arrays = checked_floats(**{name: (value, domain) for (name, domain), value in named})
        self._check_jointly(*arrays)
        base, shapes = Base.wrap(base), dict(zip(self.domains, map(np.shape, arrays), strict=True))
        common_shape(
            **shapes, **({"the batch of bases": base.batch_shape} if base.batch_shape else {})
        )
        # Copied, since a device may take over a NumPy array that its owner later changes.
        own = [x.copy() if isinstance(x, np.ndarray) else x for x in arrays]
        with jax.ensure_compile_time_eval():
            # Put together, one that is differentiated would give the others tangents of 0.
            own = list(map(jax.device_put, own)) if is_traced(own) else jax.device_put(own)
            vars(self).update(self._named(*own, base))

    def __init_subclass__(cls) -> None:
        def flatten(prior: Prior) -> tuple[list[tuple[GetAttrKey, Any]], None]:
            names = (*cls.domains, "_base")
            return [(GetAttrKey(name), getattr(prior, name)) for name in names], None

        register_pytree_with_keys(cls, flatten, lambda _, leaves: cls._unchecked(*leaves))

    @classmethod
    def _named(cls, *fields: Any) -> dict[str, Any]:
        return dict(zip((*cls.domains, "_base"), fields, strict=True))

    @classmethod
    def _unchecked(cls, *fields: Any) -> Self:
        prior = object.__new__(cls)
        vars(prior).update(cls._named(*fields))
        return prior

    def _without_base(self) -> Self:
        """For kernels that need no atoms, so that a new base compiles nothing."""
        return self._unchecked(*self.parameters.values(), Base.wrap(None))

    def _check_jointly(self, *parameters: Any) -> None:
        """Raise if concrete parameters, each in its domain, do not fit together."""

    def __repr__(self) -> str:
        listed = [f"{name}={value}" for name, value in self.parameters.items()]
        base = [] if self._base.is_default else [f"base={self._base.adapter.describe()}"]
        return f"{type(self).__name__}({', '.join(listed + base)})"

    @property
    def parameters(self) -> dict[str, Array]:
        """Each parameter by name."""
        return {name: getattr(self, name) for name in self.domains}

    @property
    @abstractmethod
    def partition_law(self) -> PartitionLaw:
        """The law of the ties among observations."""

    @abstractmethod
    def unseen(self, n: Array, k: Array) -> Unseen:
        """Condition on data.

        Args:
            n: The number of observations.
            k: The number of distinct values among them.

        Returns:
            The part of the posterior that lies off those values.
        """

    @cached_property
    def batch_shape(self) -> Shape:  # type: ignore[override]
        """The shape of the batch of laws that this object holds."""
        shapes = map(np.shape, self.parameters.values())
        return lax.broadcast_shapes(self._base.batch_shape, *shapes)

    @cached_property
    def _given_dtype(self) -> np.dtype:
        with jax.enable_x64(True):
            return np.dtype(jnp.result_type(*self.parameters.values()))

    @property
    def dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(self._given_dtype)

    @property
    def base_measure(self) -> Base:
        return self._base

    def construction(self, method: Method) -> Construction:
        return look_up(self.constructions, method).of(method, self)

    def draw_all_jumps(self, noise: KeyNoise) -> AllJumps:
        return self.unseen(*jnp.zeros(2, self.dtype)).draw_all_jumps(noise)

    def draw_labels(self, noise: KeyNoise, n: int) -> Array:
        return self.partition_law.draw_labels(noise, n, jnp.zeros(0, self.dtype))

    @property
    def _is_crowding_traced(self) -> bool:
        return is_traced(self.parameters)

    def _is_plainly_safe(self) -> bool:
        return is_plainly_safe(self.parameters.values(), 0)

    def _crowding(self) -> Crowding:
        law = self.partition_law if self._is_crowding_traced else host_law(self)
        return Crowding(law.discount, law.typical_mass(0, 0), 1.0)

    def checked_method(self, method: Method | None) -> Method:
        method = super().checked_method(method)
        for name, domain in look_up(self.constructions, method).domains.items():
            domain.check(name, getattr(self, name))
        return method

    def masked_parameters(self, method: Method | None = None) -> tuple[Array, ...]:
        masked = {name: self.domains[name].or_nan(p) for name, p in self.parameters.items()}
        narrower = {} if method is None else look_up(self.constructions, method).domains
        return tuple(
            narrower[name].or_nan(p) if name in narrower else p for name, p in masked.items()
        )

    def with_parameters(self, *parameters: Array) -> Self:
        return self._unchecked(*parameters, self._base)


def host_law(prior: Prior) -> PartitionLaw:
    """The partition law of concrete parameters, in NumPy."""
    parameters: list[Any] = list(map(np.asarray, prior.parameters.values()))
    return as_float64(prior.with_parameters(*parameters).partition_law)
