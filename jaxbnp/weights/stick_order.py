"""The paper's Lemma 1: how often consecutive Pitman-Yor sticks are in order."""

import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla.logs import log
from jaxbnp.special.elementary import softplus

_NODES = 6001


def order_probability(discount: Array, concentration: Array, i: Array) -> Array:
    """Pr(βᵢ₊₁ < βᵢ / (1 - βᵢ)), which is Pr(log βᵢ₊₁ < logit βᵢ), for scalars.

    Both densities are integrated on one grid and normalized there. That needs no incomplete
    beta function, whose constant cancels badly at a large concentration.
    """
    a, b = 1 - discount, concentration + i * discount
    centre = lax.stop_gradient(-log(1 + b))
    ends = lax.stop_gradient(jnp.arcsinh(jnp.stack([-40 / a - 5, 40 / b + 5])))
    w = jnp.linspace(ends[0], ends[1], _NODES, dtype=a.dtype)
    logit = centre + jnp.sinh(w)

    def density(b: Array) -> Array:
        return jnp.exp(-a * (softplus(-logit) + centre) - b * softplus(logit)) * jnp.cosh(w)

    this, following = density(b), density(b + discount)
    step = (ends[1] - ends[0]) / (_NODES - 1)
    below = (
        jnp.cumsum(this) - this / 2 - jnp.asarray(jnp.gradient(this)) / 12
    )  # With Euler-Maclaurin's term.
    # Read that cdf at log βᵢ₊₁, by cubic Hermite interpolation.
    position = jnp.maximum((jnp.arcsinh(-softplus(-logit) - centre) - w[0]) / step, 0)
    index = jnp.minimum(position.astype(jnp.int32), _NODES - 2)
    t, rise = position - index.astype(a.dtype), below[index + 1] - below[index]
    bulge = (1 - t) * (this[index] - rise) - t * (this[index + 1] - rise)
    cdf = below[index] + t * rise + t * (1 - t) * bulge
    return 1 - jnp.sum(following * cdf) / (following.sum() * this.sum())
