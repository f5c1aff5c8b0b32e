"""A server draws as numpy's generator does from the seed and the id, as the release did."""

import numpy as np
import pytest

from replay.serving.draws import drawn


@pytest.mark.parametrize("seed", [0, 3, 2**32 - 1])
def test_a_draw_is_that_of_a_generator_seeded_for_the_decision(seed):
    shares = [1 / 1024] * 1024
    for number in [*range(40), 17, 2**32 - 1]:
        luck = np.random.default_rng([seed, number, 1]).random()
        assert drawn(shares, seed, number) == int(1024 * luck)


def test_a_share_of_0_is_never_drawn():
    assert {drawn([0.0, 0.5, 0.0, 0.5, 0.0], 0, number) for number in range(200)} == {1, 3}
