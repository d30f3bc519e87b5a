"""The weights of a finite number of atoms: independent Gamma(γ) jumps, normalized."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp._xla.derivative import by_forward_mode, constant
from jaxbnp._xla.exps import expm1
from jaxbnp._xla.logs import log
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp._xla.sorts import mend_order
from jaxbnp._xla.sums import cumsum
from jaxbnp.measure import Weights
from jaxbnp.methods import FergusonKlass, StickBreaking
from jaxbnp.special import inversion, poisson
from jaxbnp.special.elementary import log1mexp
from jaxbnp.special.gamma import GAMMA
from jaxbnp.special.log_gamma import log_rising_ratio
from jaxbnp.special.quadrature import average
from jaxbnp.variates.log_beta import split_logits
from jaxbnp.variates.poisson import draw_poisson, draw_rate_after_first
from jaxbnp.weights import ferguson_klass, masses
from jaxbnp.weights.construction import Construction
from jaxbnp.weights.diversity import BINS, LARGEST, AllJumps, bins
from jaxbnp.weights.lost_ties import IN_JAX, Maths
from jaxbnp.weights.noise import KeyNoise
from jaxbnp.weights.stick_breaking import BrokenSticks, Sticks, to_weights

NO_RATE_GRADIENT = (
    "a finite process has a whole number of atoms, so its weights jump as the rate moves, or given "
    "data as either parameter does. log_eppf has gradients, and numpyro.clustered needs no weights"
)


def draw_log_total(noise: KeyNoise, concentration: Array, atoms: Array) -> Array:
    """The sum of that many jumps."""
    is_any = atoms != 0
    logs = noise.only(is_any).log_gamma(concentration * jnp.where(is_any, atoms, 1), atoms.shape[1])
    return jnp.where(is_any, logs, -jnp.inf)


def draw_atoms_by_cell(noise: KeyNoise, rate: Array, cells: Array, one_more: Array) -> Array:
    """Poisson counts at `rate` in all, and where `one_more` an atom in a cell of its own choice."""
    holds = masses.draw_cell(noise, cells) & one_more
    return draw_poisson(noise.stream, rate * cells, holds.shape) + holds.astype(cells.dtype)


@dataclass(frozen=True)
class Finite(Construction):
    """What both orders of the weights share."""

    discount: Array
    rate: Array

    @abstractmethod
    def of_atoms(self, noise: KeyNoise, atoms: Array) -> Weights:
        """Given a column with each path's number of atoms, which is at least 1."""

    def draw(self, noise: Any) -> Weights:
        return without_gradient(self.of_atoms(noise, self.draw_atoms(noise)), self.rate)

    def draw_atoms(self, noise: KeyNoise) -> Array:
        later = draw_rate_after_first(noise.stream, constant(self.rate), (noise.paths, 1))
        return 1 + draw_poisson(noise.stream, later, later.shape)

    def require_smooth(self) -> None:
        raise ValueError(NO_RATE_GRADIENT)


def without_gradient(drawn: Any, parameters: Any) -> Any:
    return jax.tree.map(lambda x: refuse_gradient(x, parameters, NO_RATE_GRADIENT), drawn)


@dataclass(frozen=True)
class FiniteSticks(Finite, BrokenSticks):
    """Of k atoms, fraction i is Beta(1 + γ, (k - i) γ)."""

    method: StickBreaking

    @staticmethod
    def among(noise: KeyNoise, concentration: Array, atoms: Array, n: int) -> Sticks:
        later = atoms - jnp.arange(1, n + 1, dtype=atoms.dtype)[None]
        is_inner = ~(later <= 0)
        inner, one = noise.only(is_inner), jnp.ones_like(later)
        shapes = one + concentration, concentration * jnp.where(is_inner, later, 1)
        logits = jnp.subtract(*(inner.log_gamma(shape, n) for shape in shapes))
        log_fraction, log_kept = split_logits(jnp.where(is_inner, logits, 0))
        return Sticks(
            jnp.where(is_inner, log_fraction, jnp.where(later == 0, 0, -jnp.inf)),
            jnp.where(is_inner, cumsum(log_kept), -jnp.inf),
        )

    def of_atoms(self, noise: KeyNoise, atoms: Array) -> Weights:
        return to_weights(self.among(noise, -self.discount, atoms, self.method.n), self.method)

    def sticks(self, noise: Any, n: int) -> Sticks:
        return self.among(noise, -self.discount, self.draw_atoms(noise), n)

    def leftover(self, n: int) -> tuple[Array, Array]:
        def means(parameters: Array) -> Array:
            """Over the j + 1 atoms that the sticks leave."""
            rate, gamma = parameters

            def log_term(j: Array) -> Array:
                kept = log((gamma * (j + 1) + 1) / (gamma * (j + 1 + n) + 1))
                kept -= log_rising_ratio(j + 1, 1 + 2 / gamma, jnp.full_like(j, n))
                return poisson.log_poisson(j + 1 + n, rate) - log1mexp(-rate) + kept

            top, log_sum, logs = poisson.log_means(
                log_term, lambda j: [-jnp.log1p(j * gamma / (1 + gamma))], rate
            )
            return jnp.exp(top + log_sum + jnp.pad(logs, (1, 0)))

        square, later = by_forward_mode(means, jnp.stack([self.rate, -self.discount]))
        return square, later


def _largest_jumps(noise: KeyNoise, gamma: Array, atoms: Array, count: int) -> tuple[Array, ...]:
    """Their logs, those of their lower tails, and the atoms that are left before each."""
    left = atoms - jnp.arange(count, dtype=atoms.dtype)[None]
    log_lower = -cumsum(noise.exponential(count) / jnp.where(left > 0, left, jnp.inf))
    signed = jnp.where(log_lower < -math.log(2), jnp.exp(log_lower), expm1(log_lower))
    return mend_order(inversion.signed_log_quantile(GAMMA, signed, gamma)), log_lower, left


def all_jumps(noise: KeyNoise, gamma: Array, atoms: Array) -> AllJumps:
    """The bins' counts are multinomial, so their noise adds up to 0."""
    logs, _, left = _largest_jumps(noise, gamma, atoms, ferguson_klass.num_jumps(LARGEST))
    logs, (depths, log_widths) = jnp.where(left > 0, logs, -jnp.inf), bins(logs.dtype)
    least, normals = logs[:, -1:], noise.normal(BINS)
    shares = jax.nn.log_softmax(log_widths - gamma * depths - jnp.exp(least) * jnp.expm1(-depths))
    roots, counts = jnp.exp(shares / 2), shares + jnp.log(jnp.maximum(left[:, -1:] - 1, 0))
    normals -= roots * jnp.sum(roots * normals, axis=1, keepdims=True)
    return AllJumps(logs, least, counts, jnp.full_like(least, -jnp.inf), normals)


@dataclass(frozen=True)
class FiniteJumps(Finite, ferguson_klass.Jumps):
    """The largest jumps are gamma quantiles at the least of k uniform upper tails."""

    method: FergusonKlass

    def of_atoms(self, noise: KeyNoise, atoms: Array) -> Weights:
        gamma, count = -self.discount, ferguson_klass.num_jumps(self.method)
        logs, log_lower, left = _largest_jumps(noise, gamma, atoms, count)
        # The others are gamma variables, cut off at the last.
        powers, others = jnp.array([[1, 2]], atoms.dtype), atoms - count
        moments = inversion.log_probability(GAMMA, logs[:, -1:], gamma + powers, False)
        log_mean = log(gamma) + moments[:, :1] - log_lower[:, -1:]
        log_biased = jnp.log1p(gamma) + jnp.diff(moments)
        log_dispersion = log_biased + log1mexp(jnp.minimum(log_mean - log_biased, -1e-7))
        log_sum = log_mean + log(jnp.maximum(others, 1))
        log_rest = ferguson_klass.draw_log_rest(noise, log_sum, log_dispersion)
        kept = jnp.where(left > 0, logs, -jnp.inf), jnp.where(others > 0, log_rest, -jnp.inf)
        return ferguson_klass.largest(*kept, self.method)

    def lost_share(self, n: Any, maths: Maths = IN_JAX) -> Any:
        """Given a tie, the other atoms are Poisson(Λ - E) in number, for an exponential E < Λ."""
        xp, gamma = maths.xp, -self.discount
        log_exponential, log_arrivals = maths.log_gamma_nodes(xp.ones_like(n), n)
        below = -xp.expm1(-xp.exp(log_exponential)) * -xp.expm1(-self.rate)
        share = xp.minimum(-xp.log1p(-xp.minimum(below, 1 - 1e-7)) / self.rate, 1 - 1e-7)
        chance = -xp.expm1(xp.log1p(-share) / gamma)
        tails = xp.exp(log_arrivals)[None, :] / (self.rate * (1 - share))[:, None]
        lost = maths.below_upper_quantile(gamma + 2, gamma, xp.minimum(tails, 1))
        return average(chance[:, None] * lost) / average(chance)
