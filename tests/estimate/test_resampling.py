"""Buckets, and the weights of a resample."""

import numpy as np
import pytest

from replay.engine.buckets import BUCKETS, FOLDS, buckets_of
from replay.estimate.resampling import all_copies


@pytest.mark.parametrize("count", [2, 6, 10, 18])
def test_each_source_is_counted_once_on_average_and_varies_as_a_count_does(count):
    copies = all_copies(count)
    assert (copies.mean(axis=0) == 1).all()
    assert copies.var(axis=0) == pytest.approx(1)
    assert abs(np.corrcoef(copies[0, 1:], copies[0, :-1])[0, 1]) < 0.05


def test_more_replicates_begin_with_those_of_fewer():
    assert (all_copies(18)[:12] == all_copies(12)).all()


def test_few_units_have_a_bucket_each_and_many_fill_them_evenly():
    assert len(set(buckets_of(np.arange(BUCKETS)))) == BUCKETS
    assert set(np.bincount(buckets_of(np.arange(10 * BUCKETS)))) == {10}


@pytest.mark.parametrize("cycle", [2, 5, 8, 24])
def test_a_cycle_in_the_log_does_not_fall_into_its_own_buckets_or_folds(cycle):
    rows = np.arange(1_000_000)
    buckets, signal = buckets_of(rows), (rows % cycle == 0) - 1 / cycle
    assert (np.bincount(buckets, signal) ** 2).sum() < 3 * (signal**2).sum()
    assert np.abs(np.bincount(buckets % FOLDS, signal)).max() < 0.005 * len(rows)
