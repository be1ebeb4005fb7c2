"""Generators that are seeded together are those that NumPy seeds one by one."""

import pickle

import numpy as np
import pytest

from gfd_torch.simulation.seeding import generators


def by_numpy(seed, *key):
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


@pytest.mark.parametrize("seed", [0, np.int64(7), 2**32, 2**128 - 1, 2**128, 3**200])
@pytest.mark.parametrize("start", [0, 2**32 - 6, 2**32 - 3])
@pytest.mark.parametrize("more", [(), (0,), (2**32 - 1, 5), (2**32,)])
def test_each_block_has_numpys_stream(seed, start, more):
    blocks = range(start, start + 6)
    found = [rng.random(3) for rng in generators(seed, 2, blocks, *more)]
    np.testing.assert_array_equal(found, [by_numpy(seed, 2, k, *more).random(3) for k in blocks])


def test_a_users_prior_can_spawn_from_its_generator_or_copy_it():
    rng, expected = generators(5, 1, range(8))[3], by_numpy(5, 1, 3)
    for _ in range(2):
        assert rng.spawn(2)[1].random() == expected.spawn(2)[1].random()
    words = (one.bit_generator.seed_seq.generate_state(3) for one in (rng, expected))
    np.testing.assert_array_equal(*words)
    assert pickle.loads(pickle.dumps(rng)).random() == expected.random()
