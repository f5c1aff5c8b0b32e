"""What a catalogue's shadow prices allow for."""

import numpy as np
import polars as pl
import pytest

import replay


@pytest.mark.slow
def test_a_limit_on_a_rare_outcome_is_not_dodged_by_what_the_model_makes_up():
    """Every offer is clicked 10% of the time and annoys 1%, so an unsubscribe is worth 10
    clicks."""
    rng, rows = np.random.default_rng(0), 20_000
    names = np.array([f"ad-{k}" for k in range(120)])
    listed = names[rng.random((rows, len(names))).argsort(axis=1)[:, :4]]
    log = pl.DataFrame(
        {
            "resource": listed[:, 0],
            "eligible": np.sort(listed).tolist(),
            "propensity": 0.25,
            "age": rng.normal(size=rows),
            "click": rng.random(rows) < 0.1,
            "unsubscribed": rng.random(rows) < 0.01,
        }
    )
    items = pl.DataFrame({"resource": names, "brand": np.resize(list("abcdef"), len(names))})
    budgets = [{"resource": "*", "capacity": 130, "unit": "unsubscribed"}]
    options = {"items": items, "budgets": budgets, "outcomes": "unsubscribed", "jobs": 1}
    price = replay.evaluate(log, "logged", **options).budgets[-1].shadow_price
    assert price.low < 10 < price.high
    assert price.value == pytest.approx(10, rel=0.35)
