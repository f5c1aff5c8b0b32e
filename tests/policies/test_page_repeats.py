"""A rule that names one resource for several slots of a page is said to."""

import numpy as np
import polars as pl
import pytest

from tests.estimate.test_pages import BEST_PAGE, page_log
from tests.support import evaluate, warnings_of

LOG = page_log(600)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("rule", "default", "words"),
    [
        ("sql:'a'", None, "In about 67% of the slots, mine names"),
        ("sql:if(position = 3, 'b', 'a')", None, "In about 33% of the slots"),
        ("sql:if(position = 1, NULL, 'a')", None, "In about 33% of the slots"),
        ("sql:'a'", "f", "get the default"),
        (pl.DataFrame({"a": np.full(len(LOG), 0.5), "b": 0.5}), None, "In about 33% of the slots"),
    ],
)
def test_the_share_of_lost_slots_is_in_the_report(rule, default, words):
    report = evaluate(LOG, {"mine": rule}, page="page_id", default=default)
    assert words in warnings_of(report)["empty_slots"]
    assert "loses slots" in report.answer


@pytest.mark.parametrize(
    ("rule", "options"),
    [
        (BEST_PAGE, {"page": "page_id"}),
        ("sql:if(position = 1, 'a', 'f')", {"page": "page_id", "default": "f"}),
        ("sql:'a'", {"page": "none"}),
    ],
)
def test_nothing_is_said_where_no_slot_is_lost(rule, options):
    assert "empty_slots" not in warnings_of(evaluate(LOG, rule, **options))


@pytest.mark.slow
def test_a_tree_loses_the_slots_that_its_replay_leaves_empty():
    report = evaluate(page_log(), "tree", page="page_id", history=0.5)
    assert report["tree"].unserved > 0.3
    assert f"about {report['tree'].unserved:.0%} of the slots" in warnings_of(report)["empty_slots"]
