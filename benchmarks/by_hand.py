"""What a JAX user would write with `jax.random` and TFP. Each takes a key and the parameters."""

import jax
import jax.numpy as jnp
from tensorflow_probability.substrates import jax as tfp

from benchmarks.peers import POINTS

tfd = tfp.distributions


def _normalize(jumps):
    return jumps / jumps.sum(axis=-1, keepdims=True)


def _arrivals(key, shape):
    return jnp.cumsum(jax.random.exponential(key, shape), axis=-1)


def _ranked(jumps):
    return _normalize(jnp.sort(jumps, descending=True, stable=False))


def _cdf(key, weights):
    """On the ten equally spaced points, where an atom's cell is just a random digit."""
    cells = jax.random.randint(key, weights.shape, 0, len(POINTS))
    masses = jax.vmap(lambda own, digits: jnp.zeros(len(POINTS)).at[digits].add(own))
    return masses(weights, cells).cumsum(axis=1)


def gamma_quantile(p, a):
    return tfp.math.igammainv(a, p)


def log_gamma_by_jax(key, a, shape):
    return jax.random.loggamma(key, a, shape)


def log_gamma_by_tfp(key, a, shape):
    return tfd.ExpGamma(jnp.broadcast_to(a, shape), jnp.ones(())).sample(seed=key)


def algorithm_a_by_quantiles(key, concentration, paths, n):
    arrivals = _arrivals(key, (paths, n + 1))
    return _normalize(tfp.math.igammacinv(concentration / n, arrivals[:, :-1] / arrivals[:, -1:]))


def algorithm_a_by_sorting(key, concentration, paths, n):
    return _ranked(jnp.exp(log_gamma_by_tfp(key, concentration / n, (paths, n))))


def algorithm_d(key, concentration, paths, n):
    return _ranked(tfd.InverseGaussian(jnp.ones(()), concentration / n).sample((paths, n), key))


def algorithm_b(key, discount, paths, n):
    return _normalize(jnp.exp(jnp.log(_arrivals(key, (paths, n))) * (-1 / discount)))


def products(key, discount, concentration, paths):
    inner, outer = jax.random.split(key)
    shares = jax.nn.softmax(
        log_gamma_by_tfp(outer, concentration / 100, (paths * 100,)).reshape(paths, 100)
    )
    runs = algorithm_b(inner, discount, paths * 100, 500)
    return (shares.reshape(-1, 1) * runs).reshape(paths, -1)


def algorithm_c_ranked(key, discount, concentration, paths):
    return jnp.sort(products(key, discount, concentration, paths), descending=True, stable=False)


def algorithm_c_cdf(key, discount, concentration, paths):
    def ten_paths(keys):
        return _cdf(keys[0], products(keys[1], discount, concentration, 10))

    return jax.lax.map(ten_paths, jax.random.split(key, (paths // 10, 2))).reshape(paths, -1)


def beta_by_tfp(key, a, b, shape):
    return tfd.Beta(a, b).sample(shape[0], key)


def sticks(key, discount, concentration, paths, n, beta=jax.random.beta):
    fractions = beta(key, 1 - discount, concentration + discount * jnp.arange(1, n + 1), (paths, n))
    left = jnp.cumprod(1 - fractions, axis=1)
    return fractions * jnp.pad(left[:, :-1], ((0, 0), (1, 0)), constant_values=1)


def cdf_by_sticks(key, discount, concentration, paths, n, beta=jax.random.beta):
    first, second = jax.random.split(key)
    cdf = _cdf(first, sticks(second, discount, concentration, paths, n, beta))
    return cdf + (1 - cdf[:, -1:]) * POINTS


def interpolated_weights(key, table, paths, n):
    return _normalize(jnp.interp(_arrivals(key, (paths, n)), *table))
