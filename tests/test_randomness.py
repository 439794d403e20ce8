import hashlib

import numpy as np
from scipy import stats

from tests.support import values
from xlsim.core import ops
from xlsim.core.randomness import Draws


def split_mix(state, index):
    """SplitMix64 in Python's own integers, which no back end can influence."""
    z = (state + (index + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def test_every_back_end_draws_the_same_bits():
    key, numbers = int.from_bytes(hashlib.sha256(b"7 test").digest()[:8]), [0, 5, 2**40]
    expected = [[(split_mix(split_mix(key, d), i) >> 12) + 0.5 for i in range(4)] for d in numbers]
    drawn = Draws(7, ops.convert(numbers, "int64")).uniform("test", (4,))
    np.testing.assert_array_equal(values(drawn) * 2**52, expected)


def test_complex_normal_is_circular_with_unit_variance():
    z = values(Draws(1, ops.arange(100, "int64")).complex_normal("test", (200,), "float32")).ravel()
    for part in (z.real, z.imag):
        assert stats.kstest(part * np.sqrt(2), "norm").pvalue > 1e-3
    assert abs(np.mean(z * z)) < 0.03
