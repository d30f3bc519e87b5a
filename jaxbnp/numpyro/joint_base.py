"""A base written as a small NumPyro model."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers

from jaxbnp._support.checks import Shape
from jaxbnp._xla.pytrees import pytree
from jaxbnp.base.adapter import Adapter
from jaxbnp.base.marginals import Marginal, Unavailable
from jaxbnp.base.numpyro import has_atoms
from jaxbnp.base.plain import as_pytree
from jaxbnp.variates.stream import Stream

# NumPyro keeps one stack of handlers for all threads.
_ONE_THREAD = threading.RLock()


@pytree
@dataclass(frozen=True)
class Joint:
    model: Callable[[], Any]

    @property
    def __name__(self) -> str:
        return getattr(getattr(self.model, "func", self.model), "__name__", "model")

    def __repr__(self) -> str:
        return f"joint({self.__name__})"


def joint(model: Callable[[], Any]) -> Joint:
    """Make a base whose atom is the dict of a NumPyro function's sample sites.

    Args:
        model: A function of no arguments that samples one atom, and observes nothing. It may close
            over other sites. If its paths are returned from `jit` or `vmap`, bind traced values
            with `jax.tree_util.Partial` instead; they may then change with no compiling, too.

    Returns:
        A base for any process. Each entry of an atom has the shape of its site.

    Example:
        >>> import jax, jaxbnp as bnp, numpyro, numpyro.distributions as dist
        >>> def normal_gamma():
        ...     precision = numpyro.sample("precision", dist.Gamma(2.0, 1.0))
        ...     numpyro.sample("mean", dist.Normal(0.0, precision**-0.5))
        >>> prior = bnp.DirichletProcess(1.0, bnp.numpyro.joint(normal_gamma))
        >>> path = prior.sample(jax.random.key(0), method=bnp.StickBreaking(10))
        >>> {name: atoms.shape for name, atoms in path.atoms.items()}
        {'mean': (10,), 'precision': (10,)}
    """
    if not callable(model) or hasattr(model, "log_prob"):
        raise TypeError(f"model must be a NumPyro function of no arguments, got {model!r}")
    return Joint(as_pytree(model))


class JointAdapter(Adapter):
    @staticmethod
    def accepts(source: Any) -> bool:
        return isinstance(source, Joint)

    def _sites(self, key: Array | None = None, given: Any = None) -> dict[str, Any]:
        """In the order of the model, which runs unseen by any model around it."""
        seeded = handlers.seed(self.source.model, jax.random.key(0) if key is None else key)
        with _ONE_THREAD, handlers.block():
            trace = handlers.trace(handlers.substitute(seeded, given or {})).get_trace()
        sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
        if observed := [name for name, site in sites.items() if site["is_observed"]]:
            raise ValueError(f"a joint base must not observe or add a factor, got {observed[0]!r}")
        if not sites:
            raise ValueError(f"{self.source!r} has no sample site")
        return sites

    def draw(self, stream: Stream, shape: Shape) -> dict[str, Array]:
        def one(key: Array) -> dict[str, Array]:
            return {name: jnp.asarray(site["value"]) for name, site in self._sites(key).items()}

        atoms = jax.vmap(one)(jax.random.split(stream.key(), math.prod(shape)))
        return {name: leaf.reshape(shape + leaf.shape[1:]) for name, leaf in atoms.items()}

    def _all(self, holds: Callable[[Any], bool]) -> bool:
        found: list[bool] = []
        jax.eval_shape(lambda: found.extend(holds(site["fn"]) for site in self._sites().values()))
        return all(found)

    def runs_users_code(self) -> bool:
        return True

    def has_atoms(self) -> bool:
        return self._all(has_atoms)

    def is_reparameterized(self) -> bool:
        return self._all(lambda distribution: distribution.has_rsample)

    def marginal(self) -> Marginal:
        raise Unavailable("its atoms are pytrees")

    def _names(self) -> list[str]:
        names: list[str] = []
        jax.eval_shape(lambda: names.extend(self._sites()))
        return names

    def site_order(self) -> list[int]:
        names = self._names()
        return [sorted(names).index(name) for name in names]

    def conditional(self, leaf: int, earlier: dict[int, Array]) -> Any:
        names = sorted(self._names())
        return self._sites(given={names[i]: x for i, x in earlier.items()})[names[leaf]]["fn"]

    def log_prob(self, atom: Any) -> Array:
        sites = self._sites(given=atom).values()
        return sum(jnp.sum(site["fn"].log_prob(site["value"])) for site in sites)  # type: ignore[return-value]
