"""The work that `benchmarks.speed` times, and the peers that do the same."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxbnp as bnp
import jaxbnp.bijectors  # Loading TFP is no part of compiling.
from benchmarks import by_hand, exact_peers, peers
from benchmarks.common import seconds

MILLION = 10**6
TURN_SECONDS = 0.06
KEY = jax.random.key(0)
# Before any rejection: four for each cell, and thirteen for the stick and the mass.
UNIFORMS_OF_AN_EXACT_PATH = 4 * len(peers.POINTS) + 13
# Past this many sticks, those in JAX take minutes.
MOST_STICKS_BY_HAND = 2000

Timer = Callable[[], float | None]
"""It gives its seconds, or None if it is not installed."""


class Work(NamedTuple):
    name: str
    function: Callable
    arguments: tuple
    uniforms: int
    """The fewest that it could draw."""
    peers: dict[str, Timer]
    by_hand: dict[str, Timer]


def in_python(function, *arguments):
    return partial(seconds, partial(function, *arguments), TURN_SECONDS, 1)


def in_jax(function, arrays, *fixed):
    """`function(*arrays, *fixed)`, compiled on first use and outside the timing."""
    arrays = jax.tree.map(jnp.asarray, arrays)
    compiled = cache(lambda: jax.jit(lambda *own: function(*own, *fixed)).lower(*arrays).compile())
    return lambda: seconds(partial(compiled(), *arrays), TURN_SECONDS, 1)


def by_a_tenth(timer_for, *arrays):
    """For the slowest peers: ten times their time on a tenth, which the cache favours."""
    timer = timer_for([x[: MILLION // 10] if np.ndim(x) else x for x in arrays])
    return lambda: 10 * timer()


def weights(method, paths):
    return lambda key, process: process.sample_weights(key, paths, method=method).weights


def cdf(method, paths):
    return lambda key, process: process.sample_cdf(key, peers.POINTS, paths, method=method)


def shapes():
    return np.exp(peers.rng.uniform(np.log(0.01), np.log(0.5), MILLION)).astype(peers.dtype())


def quantiles():
    p, gamma = peers.rng.random(MILLION).astype(peers.dtype()), bnp.special.gamma_log_quantile
    for label, a in [("shape 0.01", 0.01), ("shape 0.5", 0.5), ("a shape each", shapes())]:
        rivals = {
            "R": partial(peers.r_seconds, "qgamma(p, a)", p=p, a=np.ravel(a)),
            "SciPy": in_python(special.gammaincinv, a, p),
        }
        hand = {"TFP": by_a_tenth(partial(in_jax, by_hand.gamma_quantile), p, a)}
        yield Work(f"1e6 gamma quantiles, {label}", gamma, (p, a), 0, rivals, hand)
    rivals = {
        "R statmod": partial(peers.r_seconds, "qinvgauss(p, 0.02, 0.0004)", "statmod", p=p),
        "SciPy": by_a_tenth(lambda own: in_python(stats.invgauss(50, scale=0.0004).ppf, *own), p),
    }
    wald = bnp.special.inverse_gaussian_log_quantile
    yield Work("1e6 inverse-Gaussian quantiles", wald, (p, 0.02, 0.0004), 0, rivals, {})


def sampler(name, function, argument, uniforms, peer, hand=None):
    return Work(name, function, (KEY, argument), uniforms, {"NumPy": in_python(*peer)}, hand or {})


def variates():
    draw = partial(bnp.variates.log_gamma, shape=MILLION)
    for label, a, each in (("shape 3", 3.0, 1), ("a shape each", shapes(), 2)):
        hand = {
            "jax.random": in_jax(by_hand.log_gamma_by_jax, (KEY, a), (MILLION,)),
            "TFP": in_jax(by_hand.log_gamma_by_tfp, (KEY, a), (MILLION,)),
        }
        peer = peers.log_gamma, a, MILLION
        yield sampler(f"1e6 log-gamma draws, {label}", draw, a, each * MILLION, peer, hand)


def the_papers_algorithms():
    ordered, series = bnp.OrderedQuantiles(1000), bnp.StableSeries(1000)
    for letter, method, kind, parameter, peer, forms in [
        (
            "A",
            ordered,
            bnp.DirichletProcess,
            10.0,
            peers.algorithm_a,
            {"igammacinv": by_hand.algorithm_a_by_quantiles, "TFP": by_hand.algorithm_a_by_sorting},
        ),
        (
            "B",
            series,
            bnp.StableProcess,
            0.7,
            peers.algorithm_b,
            {"jax.random": by_hand.algorithm_b},
        ),
        (
            "D",
            ordered,
            bnp.NormalizedInverseGaussianProcess,
            10.0,
            peers.algorithm_d,
            {"TFP": by_hand.algorithm_d},
        ),
    ]:
        hand = {name: in_jax(form, (KEY, parameter), 1000, 1000) for name, form in forms.items()}
        name, peer = f"Algorithm {letter}, 1000 x 1000", (peer, parameter, 1000, 1000)
        yield sampler(name, weights(method, 1000), kind(parameter), MILLION, peer, hand)

    prior, product = bnp.PitmanYorProcess(0.5, 10.0), bnp.RankedProduct(100, 500)
    for label, use, paths, each, peer, form in [
        ("200 paths to a cdf", cdf, 200, 2, peers.algorithm_c_cdf, by_hand.algorithm_c_cdf),
        ("100 ranked paths", weights, 100, 1, peers.algorithm_c_ranked, by_hand.algorithm_c_ranked),
    ]:
        hand = {"jax.random": in_jax(form, (KEY, 0.5, 10.0), paths)}
        name, uniforms = f"Algorithm C, {label}", each * paths * product.size
        yield sampler(name, use(product, paths), prior, uniforms, (peer, 0.5, 10, paths), hand)


def sticks_by_hand(form, setting, paths, n):
    betas = {"jax.random": jax.random.beta, "TFP": by_hand.beta_by_tfp}
    betas = betas if n <= MOST_STICKS_BY_HAND else {}
    return {name: in_jax(form, (KEY, *setting), paths, n, beta) for name, beta in betas.items()}


def other_series():
    prior, peer = bnp.PitmanYorProcess(0.5, 10.0), (peers.sticks, 0.5, 10, 1000, 1000)
    draw, hand = (
        weights(bnp.StickBreaking(1000), 1000),
        sticks_by_hand(by_hand.sticks, (0.5, 10.0), 1000, 1000),
    )
    yield sampler("Sticks, 1000 x 1000", draw, prior, 3 * MILLION, peer, hand)
    draw, peer = (
        cdf(bnp.StickBreaking(50_000, close=True), 200),
        (peers.sticks_cdf, 0.5, 10, 200, 50_000),
    )
    yield sampler("Sticks, 200 x 50,000 to a cdf", draw, prior, 40 * MILLION, peer)
    table = peers.ready_table(0.5, 10)
    hand = {"jax.random": in_jax(by_hand.interpolated_weights, (KEY, table), 1000, 1000)}
    peer = peers.interpolated_weights, table, 1000, 1000
    yield sampler("Ferguson-Klass, 1000 x 1000", weights(None, 1000), prior, MILLION, peer, hand)
    discounts = np.linspace(0.1, 0.9, 1000)
    each, peer = (
        bnp.PitmanYorProcess(discounts, 10.0),
        (peers.interpolated_weights_each, discounts, 10, 1000),
    )
    yield sampler("Ferguson-Klass, a discount each", weights(None, ()), each, MILLION, peer)


def exact_paths():
    for setting in [(0.1, 1.0), (0.5, 10.0), (0.9, 50.0)]:
        n = exact_peers.sticks_needed(*setting)
        rivals = {"NumPy": in_python(exact_peers.by_masses, *setting, 1000)}
        if n <= MOST_STICKS_BY_HAND:
            rivals["NumPy's sticks"] = in_python(exact_peers.by_sticks, *setting, 1000, n)
        name, arguments = (
            "1000 exact paths, ({:g}, {:g})".format(*setting),
            (KEY, bnp.PitmanYorProcess(*setting)),
        )
        hand = sticks_by_hand(by_hand.cdf_by_sticks, setting, 1000, n)
        yield Work(name, cdf(None, 1000), arguments, 1000 * UNIFORMS_OF_AN_EXACT_PATH, rivals, hand)
    prior, peer = bnp.PitmanYorProcess(0.5, 10.0), (exact_peers.in_blocks, 0.5, 10.0, MILLION)
    uniforms = MILLION * UNIFORMS_OF_AN_EXACT_PATH
    yield sampler("1e6 exact paths, (0.5, 10)", cdf(None, MILLION), prior, uniforms, peer)


def over_concentrations():
    """100 paths for each of 100."""
    grid, pitman_yor = np.geomspace(1, 100, 100), partial(bnp.PitmanYorProcess, 0.5)

    def mapped(function):
        return lambda key, own: jax.vmap(function)(jax.random.split(key, len(own)), own)

    def work(label, draw, kind, each, peer, forms):
        ours = mapped(lambda key, concentration: draw(key, kind(concentration)))
        hand = {name: in_jax(mapped(form), (KEY, grid)) for name, form in forms.items()}
        return sampler(
            f"{label}, vmap of 100 x 100 paths", ours, grid, 10_000 * each, (peer,), hand
        )

    def by_sorting():
        return [peers.algorithm_a(own, 100, 1000) for own in grid.tolist()]

    def by_interpolating():
        tail, x = peers.ready_table(0.5, 1)
        return [peers.interpolated_weights((own * tail, x), 100, 1000) for own in grid]

    draw, form = (
        weights(bnp.OrderedQuantiles(1000), 100),
        partial(by_hand.algorithm_a_by_sorting, paths=100, n=1000),
    )
    yield work("Algorithm A", draw, bnp.DirichletProcess, 1000, by_sorting, {"TFP": form})
    yield work("Ferguson-Klass", weights(None, 100), pitman_yor, 1000, by_interpolating, {})
    peer = partial(exact_peers.by_masses, 0.5, np.repeat(grid, 100), 10_000)
    yield work("Exact paths", cdf(None, 100), pitman_yor, UNIFORMS_OF_AN_EXACT_PATH, peer, {})


def every_work():
    groups = (
        quantiles,
        variates,
        the_papers_algorithms,
        other_series,
        exact_paths,
        over_concentrations,
    )
    for group in groups:
        yield from group()
