import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import fits_pmf
from jax.extend.random import threefry_2x32

from jaxbnp._xla import generators
from jaxbnp.variates.stream import Stream

pytestmark = pytest.mark.usefixtures("strict")


def test_threefry_is_jaxs():
    words, counters = jnp.uint32([123, 456]), jnp.uint32([1, 2, 3, 2**32 - 1])
    found = jax.jit(generators.threefry)(words, counters[:2], counters[2:])
    np.testing.assert_array_equal(np.concatenate(found), threefry_2x32(words, counters))


def test_splitmix_gives_its_published_outputs():
    found = generators.splitmix(jnp.uint64(0), jnp.arange(3, dtype=jnp.uint64))
    assert found.tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


def test_a_double_is_its_bits_correctly_rounded():
    words, tag = jnp.uint32([1, 2]), jnp.uint32(3)
    bits = generators.splitmix(generators._seed(words, tag), jnp.arange(9999, dtype=jnp.uint64))
    expected = [float(Fraction((-1) ** (b & 1) * (b | 1), 2**65)) for b in bits.tolist()]
    assert generators.uniform(words, tag, bits.shape, np.dtype(float), True).tolist() == expected


def test_neighbouring_keys_draws_rounds_and_children_are_independent(dtype):
    stream, *others = (Stream.from_key(jax.random.key(s), np.dtype(dtype)) for s in (0, 1, 2))
    rounds = [stream.in_round(round) for round in (0, 1, 2)]
    children = [stream.child(jnp.int32(index)) for index in (0, 0, 1)]
    draws = [np.asarray(s.uniform((2**17,))) for s in (stream, *others, *rounds, *children)]
    draws.append(np.roll(draws[0], 1))

    def independent(u, v):
        return fits_pmf(8 * (8 * u).astype(int) + (8 * v).astype(int), np.ones(64))

    assert all(independent(*pair) for pair in itertools.combinations(draws, 2))
    assert not independent(draws[0], np.where(draws[1] < 0.02, draws[0], draws[2]))
    assert dtype is np.float32 or np.unique(draws[:-1]).size == 9 * 2**17


def test_whole_numbers_are_even_below_a_large_limit():
    words, tag, limit = jnp.uint32([1, 2]), jnp.uint32(3), 9 * 2**25
    limits = jnp.full(2**20, limit, jnp.int32)
    one_word = generators.threefry(words, tag, jnp.arange(2**20, dtype=jnp.uint32))[0] % limit
    assert fits_pmf(generators.below(words, tag, limits) // 2**25, np.ones(9))
    assert not fits_pmf(one_word // 2**25, np.ones(9))
