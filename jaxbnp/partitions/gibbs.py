"""What follows from the Gibbs form, whatever V is."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla import loops
from jaxbnp._xla.derivative import constant, same_tangent, with_derivative
from jaxbnp._xla.logs import log
from jaxbnp.special.elementary import log1mexp, scaled_log1p
from jaxbnp.special.log_gamma import log_rising, log_rising_ratio
from jaxbnp.variates.stream import Stream
from jaxbnp.weights import masses
from jaxbnp.weights.noise import KeyNoise

# Below this mass the process is stable, and the times of its jumps could overflow.
LEAST_LOG_MASS = -40


def log_block_terms(discount: Array, shift: Array, counts: Array) -> Array:
    """log ∏ (1 - α)…(nⱼ - 1 - α) over (c + 1)…(c + n - 1), where zero counts are padding."""
    divisor = log_rising(shift + 1, jnp.maximum(counts.sum() - 1, 0))
    plain = log_rising(1 - discount, jnp.maximum(counts - 1, 0)).sum() - divisor
    # One great block cancels the value's digits, but not the gradient's. Mending that at every
    # call would slow a Markov chain by a third.
    rough, *given = constant((plain, discount, shift, counts))
    has_cancelled = (16 * abs(rough) < constant(divisor)) | jnp.isinf(constant(divisor))
    value = loops.cond(has_cancelled, lambda: _with_the_largest_apart(*given), lambda: rough)
    return with_derivative(value, same_tangent, plain)


def _with_the_largest_apart(discount: Array, shift: Array, counts: Array) -> Array:
    """The same, with the largest block divided out term by term."""
    counts = jnp.pad(counts, (0, 1))  # So that even no blocks have a largest.
    largest = jnp.maximum(counts.max(), 1)
    others = jnp.where(jnp.arange(counts.size) == counts.argmax(), 0, counts)
    return (
        log_rising(1 - discount, jnp.maximum(others - 1, 0)).sum()
        - log_rising(shift + largest, others.sum())
        - log_rising_ratio(1 - discount, shift + discount, largest - 1)
    )


def new_cluster_pmf(discount: Array, n: Array, k: Array, more: Array, log_odds: Array) -> Array:
    """P(j new clusters in `more` draws, after k among n ≥ 1), for j up to `log_odds.size` ≥ more.

    `log_odds[j]` is log V(n + more, k + j + 1) / V(n + more, k + j). The other factor is a
    generalized Stirling number S(j). These overflow, and their logs lose digits, so the
    recursion runs on S(j - 1) / S(j), which needs only sums and ratios of positive terms.
    """
    j = jnp.arange(log_odds.size + 1, dtype=discount.dtype)

    @jax.checkpoint
    def add_draw(ratio: Array, done: Array) -> tuple[Array, None]:
        # S(j) grows by this factor. Its two terms are apart, since α may be close to 1.
        growth = ratio + ((n - k) + (done - j)) + (k + j) * (1 - discount)
        growth = jnp.where(j <= done, growth, 1)
        previous = jnp.pad(growth[:-1], (1, 0))
        return jnp.where(
            done < more, jnp.where(j <= done, ratio / growth, 1) * previous, ratio
        ), None

    ratio, _ = loops.scan(add_draw, jnp.zeros_like(j), j[:-1])
    is_possible = j[1:] <= more
    steps = jnp.where(is_possible, log_odds - log(jnp.where(is_possible, ratio[1:], 1)), -jnp.inf)
    # Summing outward from the mode keeps the sums small where the probabilities matter.
    mode = jnp.argmax(jnp.cumulative_sum(steps, include_initial=True))
    beyond = jnp.arange(steps.size, dtype=mode.dtype) >= mode
    after = jnp.cumulative_sum(jnp.where(beyond, steps, 0), include_initial=True)
    before = jnp.cumulative_sum(jnp.where(beyond, 0, steps)[::-1], include_initial=True)[::-1]
    return jax.nn.softmax(after - before)


def unseen_jumps(noise: KeyNoise, alpha: Array, log_mass: Array, more: int) -> tuple[Array, Array]:
    """The logs of the first jumps met and of the rest, plus the first's time; and that time.

    A jump that is first met at time t is Gamma(1 - α) e^-t.
    """
    times = scaled_log1p(alpha, jnp.cumsum(noise.exponential(more), 1) * jnp.exp(-log_mass))
    first, last = times[:, :1], times[:, -1:]
    rest = masses.generalized_gamma(noise, alpha, log_mass + alpha * last, jnp.ones_like(last))
    jumps = noise.log_gamma(1 - alpha, more, small=True)
    return jnp.concatenate([jumps - (times - first), rest - (last - first)], axis=1), first


def openers(stream: Stream, log_unseen: Array) -> Array:
    """Which items open a cluster. Given the mass that is unseen, the wait for one is geometric."""
    n = log_unseen.shape[1]
    rates = jnp.abs(log1mexp(jnp.minimum(log_unseen, 0)))
    waits = jnp.clip(jnp.ceil(stream.exponential(rates.shape) / rates), 1, 1.5 * n + 1)
    # The floats tell where the integers would wrap.
    places = jnp.cumsum(waits.astype(jnp.uint32), axis=1) - 1
    places = jnp.where(jnp.cumsum(waits, axis=1) < 1.5 * n, jnp.minimum(places, n), n)
    return jax.vmap(lambda own: jnp.zeros(n, bool).at[own].set(True, mode="drop"))(places)


def _pick_seen(stream: Stream, discount: Array, counts: Array, shape: tuple[int, ...]) -> Array:
    """Clusters with chances proportional to their counts less the discount."""
    # The smallest first, where both a running sum and a uniform have their finest steps.
    order = jnp.argsort(counts).astype(jnp.int32)
    ascending = counts[order][None, :]
    weights = jnp.where(ascending > 0, ascending - discount.reshape(-1, 1), 0)
    sums = lax.cummax(jnp.cumsum(weights, axis=1), axis=1)
    targets = stream.uniform(shape) * sums[:, -1:]
    if len(sums) == 1:
        return order[jnp.searchsorted(sums[0], targets)]
    return order[jax.vmap(jnp.searchsorted)(sums, targets)]


def assign_labels(stream: Stream, discount: Array, is_new: Array, counts: Array) -> Array:
    """Cluster labels, given which items of each row open a cluster, and earlier clusters' counts.

    Any other item joins cluster j with weight nⱼ - α. That is its weight before these items, or
    1 - α if it is new, plus 1 for each of them that joined it. So an item picks a cluster, or
    copies an item that did not open one.
    """
    n = is_new.shape[1]
    item = lax.broadcasted_iota(jnp.int32, is_new.shape, 1)
    opened = jnp.cumsum(is_new, axis=1, dtype=jnp.int32) - is_new.astype(jnp.int32)
    joiners = item - opened
    copy_weight = joiners.astype(discount.dtype)
    own_weight = copy_weight + opened.astype(discount.dtype) * (1 - discount)
    seen_weight = counts.sum() - (counts > 0).sum(dtype=counts.dtype) * discount
    point = stream.uniform(is_new.shape) * (own_weight + seen_weight)
    copies = ~is_new & (point < copy_weight)
    choices = jnp.where(copies, joiners, opened)
    choice = stream.below(choices)
    label = jnp.where(is_new, opened, choice) + counts.size
    if counts.size:
        joins_seen = ~is_new & (point >= own_weight) & (seen_weight > 0)
        label = jnp.where(joins_seen, _pick_seen(stream, discount, counts, is_new.shape), label)
    joiner_at = jax.vmap(lambda rank, row: row.at[rank].set(row, mode="drop"))(
        jnp.where(is_new, n, joiners), item
    )
    source = jnp.where(copies, jnp.take_along_axis(joiner_at, choice, axis=1), item)
    # Follow every chain of copies to its start, doubling the stride.
    source = lax.fori_loop(
        0, n.bit_length(), lambda _, links: jnp.take_along_axis(links, links, axis=1), source
    )
    return jnp.take_along_axis(label, source, axis=1)
