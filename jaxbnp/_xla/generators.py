"""Two counter-based generators, written out so that XLA can fuse them with their consumers.

Float32 draws use JAX's own Threefry-2x32, which needs no 64-bit integers, and which `jax.random`
runs as a loop over whole arrays on a CPU. Float64 draws use SplitMix64 (Steele, Lea and Flood
2014). Over `jax.random.uniform`, that gains 1.4 on Algorithm B.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.checks import Shape
from jaxbnp._support.floats import epsilon
from jaxbnp._support.memory import BY_BLOCKS
from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.room import never_run

# A signed uniform lies at most this many octaves below ½.
SIGNED_OCTAVES = 64
# Past any element's counter, and odd, so that rounds differ in all of SplitMix's bits.
_ROUND_STEP = np.uint64(2**46 + 1)
_DRAW_BITS = 12
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN_STEP = np.uint64(0x9E3779B97F4A7C15)


def threefry(words: Any, high: Any, low: Any) -> tuple[Array, Array]:
    """Hash a 64-bit counter under a 64-bit key, in 20 rounds, in JAX or NumPy."""
    keys = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    a, b = high + keys[0], low + keys[1]
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            a = a + b
            b = ((b << rotation) | (b >> (32 - rotation))) ^ a
        a, b = a + keys[(group + 1) % 3], b + (keys[(group + 2) % 3] + (group + 1))
    return a, b


def splitmix(seed: Array, index: Array) -> Array:
    """Output number `index`, from 0, of SplitMix64 with this seed."""
    return _mixed((seed + _GOLDEN_STEP) + index * _GOLDEN_STEP)


def _mixed(z: Array) -> Array:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


@jax.jit
def _seed(words: Array, tag: Array) -> Array:
    """Each draw starts at its own hashed place in the cycle, however alike two keys are."""
    high, low = words.astype(jnp.uint64)
    return splitmix(
        splitmix(high << 32 | low, jnp.uint64(0)), lax.convert_element_type(tag, np.uint64)
    )


def _counters(shape: Shape, dtype: Any) -> Array:
    return lax.iota(dtype, math.prod(shape)).reshape(shape)


def _single(words: Array, tag: Array, counters: Array) -> tuple[Array, Array]:
    """A float32 in (0, 1], and a spare bit."""
    a, b = threefry(words, tag, counters)
    coarse, fine = ((word >> 1).astype(jnp.int32).astype(jnp.float32) for word in (a, b))
    return (coarse + (fine + 0.5) * 2.0**-31) * 2.0**-31, a & 1 == 0


def _double(words: Array, tag: Array, counters: Array) -> tuple[Array, Array]:
    return _as_double(splitmix(_seed(words, tag), counters))


def _as_double(bits: Array) -> tuple[Array, Array]:
    """A float64 in (0, 1], and a spare bit."""

    def as_mantissa(field: Array, exponent: int) -> Array:
        # AVX2 cannot convert 64-bit integers.
        return lax.bitcast_convert_type(field | np.uint64(1023 + exponent << 52), jnp.float64)

    coarse = as_mantissa(bits >> 32, 20) - (2.0**20 + 2.0**-12)
    return coarse + as_mantissa(bits & np.uint64(2**32 - 1) | 1, -12), bits & 1 == 0


def _with_counters_for(words: Array, shape: Shape) -> Array:
    if math.prod(shape) <= 2**32:
        return words
    return never_run(words, f"one draw holds at most 2**32 numbers, got shape {shape}", BY_BLOCKS)


def _signed(size: Array, positive: Array) -> Array:
    return size / jnp.where(positive, 2.0, -2.0).astype(size.dtype)


@partial(jax.jit, static_argnums=(2, 3, 4))
def uniform(words: Array, tag: Array, shape: Shape, dtype: np.dtype, signed: bool) -> Array:
    """On (0, 1), or on [-½, ½] without 0; from over 60 bits, so finely spaced near 0."""
    draw, counter = (_double, np.uint64) if dtype == np.float64 else (_single, np.uint32)
    flat = (math.prod(shape),)  # One long loop is quicker than one for each row.
    size, positive = draw(_with_counters_for(words, shape), tag, _counters(flat, counter))
    if signed:
        return _signed(size, positive).reshape(shape)
    below_one = jnp.where(size < 1, size, 1 - epsilon(size) / 2)
    return materialize(below_one, even_if_short=draw is _single).reshape(shape)


def for_attempts(
    words: Array,
    tag: Any,
    count: int,
    shape: Shape,
    dtype: np.dtype,
    attempt: Array,
    index: Any = None,
) -> Array:
    """`count` rows of signed uniforms, where `count` times `attempt` is below 2**18.

    Each depends only on its row, attempt and element, whichever others are drawn with it.
    """
    words, counter = _with_counters_for(words, shape), f"uint{8 * dtype.itemsize}"
    counters = _counters(shape, counter) if index is None else index.astype(counter)
    first = jnp.broadcast_to(attempt * count, counters.shape).astype(counter)
    if dtype == np.float64:
        # SplitMix's state is linear in the counter, so the rows share one slow product.
        state = _seed(words, tag) + (counters + first * _ROUND_STEP + 1) * _GOLDEN_STEP
        state = state if index is None else materialize(state)
        rows = np.arange(count, dtype=counter) * _ROUND_STEP * _GOLDEN_STEP
        return _signed(*_as_double(_mixed(state[None] + rows.reshape(-1, *(1,) * state.ndim))))
    row = lax.broadcasted_iota(counter, (count, *counters.shape), 0)
    return _signed(*_single(words, in_round(tag, first[None] + row), counters[None]))


def in_round(tag: Any, round: Array) -> Array:
    return tag | round.astype(np.uint32) << _DRAW_BITS


def _high_word(a: Array, b: Array) -> Array:
    """Of the 64-bit product. `lax.mulhi` fails to compile under a mesh on JAX 0.10."""
    (a1, a0), (b1, b0) = ((x >> 16, x & 0xFFFF) for x in (a, b))
    middle = a1 * b0 + (a0 * b0 >> 16)
    return a1 * b1 + (middle >> 16) + (a0 * b1 + (middle & 0xFFFF) >> 16)


def below(words: Array, tag: Array, limits: Array) -> Array:
    """Whole numbers, each uniform below its limit, up to a bias of limit / 2**64."""
    high, low = threefry(words, tag, _counters(limits.shape, np.uint32))
    limit = limits.astype(jnp.uint32)
    # The top word of the 96-bit product of the limit and the 64 random bits.
    middle = high * limit
    carry = middle + _high_word(low, limit) < middle
    return (_high_word(high, limit) + carry.astype(jnp.uint32)).astype(limits.dtype)


@partial(jax.jit, static_argnums=3)
def child_words(words: Array, tag: Array, index: Array, dtype: np.dtype) -> Array:
    """The two words of a new key."""
    if dtype == np.float64:
        bits = splitmix(_seed(words, tag), index.astype(jnp.uint64))
        return (bits >> jnp.uint64([32, 0])).astype(jnp.uint32)
    both = jnp.stack(threefry(words, tag, index.astype(jnp.uint32)))
    return materialize(both, even_if_short=True)
