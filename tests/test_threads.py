"""Fits that run side by side."""

import time

import pytest

from replay.utils.threads import side_by_side


@pytest.mark.parametrize("jobs", [1, 2, 3])
def test_results_come_in_the_order_of_the_items(jobs):
    assert side_by_side(lambda x: x * x, range(7), jobs) == [0, 1, 4, 9, 16, 25, 36]


def test_an_interrupt_drops_the_work_that_has_not_begun():
    begun = []

    def work(item):
        begun.append(item)
        if item == 0:
            raise KeyboardInterrupt
        time.sleep(0.05)

    with pytest.raises(KeyboardInterrupt):
        side_by_side(work, range(100), 2)
    assert len(begun) < 100
