"""What a JAX user would write with `jax.random` and TFP. Each takes a key and the parameters."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers import POINTS, ready_table

try:
    from jaxbnp._support.tfp import tfd, tfp
except ImportError:  # The forms in plain `jax.random` still work.
    tfd = tfp = None

MIXTURE_ATOMS = 32
_LOG_LEVELS = np.linspace(-20, 20, 2001)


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


def cdf_by_comparing(key, weights):
    """With no scatter, whose additions to ten cells would queue on a GPU."""
    atoms = jax.random.uniform(key, weights.shape)
    return jnp.stack([jnp.where(atoms <= x, weights, 0).sum(axis=1) for x in POINTS.tolist()], 1)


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


def products(key, discount, concentration, paths, log_gamma=log_gamma_by_tfp):
    inner, outer = jax.random.split(key)
    shares = jax.nn.softmax(
        log_gamma(outer, concentration / 100, (paths * 100,)).reshape(paths, 100)
    )
    runs = algorithm_b(inner, discount, paths * 100, 500)
    return (shares.reshape(-1, 1) * runs).reshape(paths, -1)


def algorithm_c_ranked(key, discount, concentration, paths):
    return jnp.sort(products(key, discount, concentration, paths), descending=True, stable=False)


def algorithm_c_cdf(key, discount, concentration, paths, log_gamma=log_gamma_by_tfp):
    def ten_paths(keys):
        return _cdf(keys[0], products(keys[1], discount, concentration, 10, log_gamma))

    return jax.lax.map(ten_paths, jax.random.split(key, (paths // 10, 2))).reshape(paths, -1)


def algorithm_c_cdf_at_once(key, discount, concentration, paths):
    first, second = jax.random.split(key)
    weights = products(second, discount, concentration, paths, log_gamma_by_jax)
    return cdf_by_comparing(first, weights)


def beta_by_tfp(key, a, b, shape):
    return tfd.Beta(a, b).sample(shape[0], key)


def sticks(key, discount, concentration, paths, n, beta=jax.random.beta):
    fractions = beta(key, 1 - discount, concentration + discount * jnp.arange(1, n + 1), (paths, n))
    left = jnp.cumprod(1 - fractions, axis=1)
    return fractions * jnp.pad(left[:, :-1], ((0, 0), (1, 0)), constant_values=1)


def cdf_by_sticks(key, discount, concentration, paths, n, beta=jax.random.beta, to_cdf=_cdf):
    first, second = jax.random.split(key)
    cdf = to_cdf(first, sticks(second, discount, concentration, paths, n, beta))
    return cdf + (1 - cdf[:, -1:]) * POINTS


def interpolated_weights(key, table, paths, n):
    return _normalize(jnp.interp(_arrivals(key, (paths, n)), *table))


def levy_table(discount):
    """The discount, and the log jump at evenly spaced logs of the tail, which need no search."""
    tails, jumps = ready_table(discount, 1)
    return discount, np.interp(_LOG_LEVELS, np.log(tails), np.log(jumps))


def series_by_table(key, table, concentration, paths, n):
    """Pitman-Yor's largest weights. The smaller jumps count as their mean."""
    (discount, log_jumps), (first, second) = table, jax.random.split(key)
    mass = discount * jax.random.gamma(first, concentration / discount, (paths, 1))
    lowest, step = float(_LOG_LEVELS[0]), float(_LOG_LEVELS[1] - _LOG_LEVELS[0])
    place = (jnp.log(_arrivals(second, (paths, n)) / mass) - lowest) / step
    below = jnp.clip(place.astype(jnp.int32), 0, len(log_jumps) - 2)
    left, right = log_jumps[below], log_jumps[below + 1]
    jumps = jnp.exp(left + (place - below) * (right - left))
    rest = mass * jumps[:, -1:] ** (1 - discount) / jax.scipy.special.gamma(2 - discount)
    return jumps / (jumps.sum(axis=1, keepdims=True) + rest)


def cdf_at_one_half(key, concentration, paths):
    """Exact at a discount of ½, where given a gamma variable the cells are inverse Gaussian."""
    first, second = jax.random.split(key)
    tilt = jax.random.gamma(first, 2 * concentration, (paths, 1)) / len(POINTS)
    return _normalize(jax.random.wald(second, 1 / tilt, (paths, len(POINTS)))).cumsum(axis=1)


def blocked_gibbs(key, labels, rows, discount, concentration, scale):
    """The next labels, for closed sticks, means uniform on the unit cube, and a known scale."""
    keys, size = jax.random.split(key, 4), MIXTURE_ATOMS
    counts = jax.ops.segment_sum(jnp.ones(len(rows), rows.dtype), labels, size)
    later = len(rows) - counts.cumsum() + concentration + discount * jnp.arange(1, size + 1)
    fractions = jax.random.beta(keys[0], 1 - discount + counts, later).at[-1].set(1)
    log_weights = jnp.log(fractions) + jnp.pad(jnp.log1p(-fractions[:-1]).cumsum(), (1, 0))

    seen = jnp.maximum(counts, 1)[:, None]
    centres, spread = jax.ops.segment_sum(rows, labels, size) / seen, scale / jnp.sqrt(seen)
    normals = jax.random.truncated_normal(keys[1], -centres / spread, (1 - centres) / spread)
    fresh = jax.random.uniform(keys[2], centres.shape)
    means = jnp.where(counts[:, None] > 0, centres + spread * normals, fresh)

    squares = sum((rows[:, j][None] - means[:, j, None]) ** 2 for j in range(rows.shape[1]))
    logs = log_weights[:, None] - squares / (2 * scale**2)
    sums = jnp.exp(logs - logs.max(axis=0, keepdims=True)).cumsum(axis=0)
    levels = sums[-1:] * jax.random.uniform(keys[3], (1, len(rows)))
    return jnp.sum(sums[:-1] <= levels, axis=0, dtype=labels.dtype)


def bootstrap_means(key, x, draws):
    weights = jax.random.exponential(key, (draws, len(x)), x.dtype)
    return weights @ x / weights.sum(axis=1)


def bootstrap_medians(key, x, draws):
    sums = jax.random.exponential(key, (draws, len(x)), x.dtype).cumsum(axis=1)
    return jnp.sort(x)[jax.vmap(jnp.searchsorted)(sums, sums[:, -1] / 2)]


def logistic(beta, row):
    logit = row[0] @ beta
    return jax.nn.softplus(logit) - row[1] * logit


def bootstrap_fits(key, rows, draws):
    """Newton's steps from the whole data's fit, with no safeguard."""
    design, classes = rows

    def fit(weights, start, steps):
        def step(_, beta):
            p = jax.nn.sigmoid(design @ beta)
            hessian = design.T @ (design * (weights * p * (1 - p))[:, None])
            return beta - jnp.linalg.solve(hessian, design.T @ (weights * (p - classes)))

        return jax.lax.fori_loop(0, steps, step, start)

    centre = fit(jnp.ones_like(classes), jnp.zeros_like(design[0]), 8)
    weights = jax.random.exponential(key, (draws, len(design)), design.dtype)
    return jax.vmap(lambda own: fit(own, centre, 3))(weights)
