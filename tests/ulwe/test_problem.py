"""What ``Problem`` accepts and refuses."""

import dataclasses

import numpy as np
import pytest

from ulwe import Limit, Problem

FIELDS = {
    "resources": ["a", "b"],
    "revenue": [1, 2],
    "capacity": [0, np.inf],
    "horizon": 10,
    "arrivals": [5, 5, 0],
    "candidates": np.full((3, 2, 4), 0.5),
}
ARRAYS = ["revenue", "capacity", "arrivals", "candidates", "impressions", "eligible"]


def test_by_default_capacities_count_clicks_and_everything_is_eligible():
    problem = Problem(**FIELDS)
    assert problem.resources == ("a", "b")
    assert problem.impressions.tolist() == [False, False]
    assert problem.eligible.tolist() == [[1, 1]] * 3


def test_one_number_serves_every_resource():
    assert Problem(**FIELDS | {"revenue": 3}).revenue.tolist() == [3, 3]


@pytest.mark.parametrize("name", ARRAYS)
def test_it_cannot_be_altered(name):
    problem = Problem(**FIELDS)
    with pytest.raises(ValueError, match="read-only"):
        getattr(problem, name)[0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(problem, name, 0)


def test_it_keeps_its_own_copy():
    capacity = np.array([1.0, 2.0])
    problem = Problem(**FIELDS | {"capacity": capacity})
    capacity[0] = 9
    assert problem.capacity.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("resources", [], "at least one resource"),
        ("resources", ["a", "a"], "resource"),
        ("arrivals", [], "one type"),
        ("arrivals", [5, -1, 0], "arrivals must be"),
        ("arrivals", [5, np.inf, 0], "arrivals must be"),
        ("horizon", 0, "one arrival"),
        ("horizon", np.nan, "horizon|arrival"),
        ("horizon", np.inf, "horizon|arrival"),
        ("revenue", [1, 2, 3], r"revenue has shape \(3,\). It must have shape \(2,\)"),
        ("revenue", [1, np.nan], "revenue must be"),
        ("offer_cost", [1, -2], "offer_cost must be"),
        ("rewards", [1, 2, 3], "rewards has shape"),
        ("default", "z", "No resource is named 'z'"),
        ("limits", [Limit(["z"], 1)], "No resource is named 'z'"),
        ("revenue", [1, np.inf], "revenue must be"),
        ("capacity", [1], "capacity has shape"),
        ("capacity", [1, -1], "capacity must be"),
        ("capacity", [1, np.nan], "capacity must be"),
        ("impressions", [True], "impressions has shape"),
        ("impressions", [0, np.nan], "impressions must be"),
        ("eligible", np.ones((2, 3)), "eligible has shape"),
        ("eligible", 1.5, "eligible must be between 0 and 1"),
        ("candidates", np.zeros((3, 2)), "candidates has shape"),
        ("candidates", np.zeros((2, 3, 4)), "candidates has shape"),
        ("candidates", np.zeros((3, 2, 0)), "candidate"),
        ("candidates", np.full((3, 2, 4), 1.5), "candidates must be between 0 and 1"),
        ("candidates", np.full((3, 2, 4), np.nan), "candidates must be"),
    ],
)
def test_it_refuses(name, value, message):
    with pytest.raises(ValueError, match=message):
        Problem(**FIELDS | {name: value})
