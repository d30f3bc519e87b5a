"""Keys and generators made on the host, where `jax.random` would compile for each shape."""

import jax
import numpy as np
from jax import Array

from jaxbnp._xla.generators import threefry


def _hashed(key: Array, count: int) -> np.ndarray:
    """Two words for each counter, which for a default key are those of `jax.random.split`."""
    words = np.asarray(jax.random.key_data(key))
    if words.shape != (2,):
        words = np.random.SeedSequence(words).generate_state(2)
    counters = np.arange(count, dtype=np.uint32)
    return np.stack(threefry(words[:, None], 0 * counters, counters), axis=1)


def host_split(key: Array, count: int) -> list[Array]:
    return [jax.random.wrap_key_data(words, impl="threefry2x32") for words in _hashed(key, count)]


def host_generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.bitwise_xor(*_hashed(key, 4).T))
