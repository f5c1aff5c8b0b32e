"""A report's JSON, read back after an edit."""

import json
import math

import pytest

from replay import Report
from tests.support import ROOT, refusal

REMOVED = object()


def edited(release, path, value, folder):
    stored = json.loads((ROOT / "tests" / "released" / release / "report.json").read_text("utf-8"))
    holder = stored
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = value
    if value is REMOVED:
        del holder[path[-1]]
    (folder / "report.json").write_text(json.dumps(stored))
    return folder / "report.json"


@pytest.mark.parametrize("release", ["format-1", "format-3"])
@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        (("rows",), 0, "`rows`"),
        (("seed",), REMOVED, "`seed`"),
        (("notes",), None, "`notes`"),
        (("format",), "1", "`format`"),
        (("benchmark", "low"), "1", "`benchmark.low`"),
        (("policies", 1), 5, "`policies[1]`"),
        (("policies", 1, "revenue"), None, "`policies[1].revenue`"),
        (("policies", 1, "effective_sample_size"), REMOVED, "`effective_sample_size`"),
        (("policies", 1, "resources", 2, "clicks"), "9", "`policies[1].resources[2].clicks`"),
        (("budgets", 1, "capacity"), "many", "`budgets[1].capacity`"),
        (("comparisons", 2, "verdict"), "c", "`comparisons[2].verdict`"),
        (("sweep", 0, "revenue"), REMOVED, "`sweep[0]"),
    ],
)
def test_a_refusal_names_the_file_the_field_and_the_remedy(release, path, value, words, tmp_path):
    file = edited(release, path, value, tmp_path)
    message = refusal(Report.load, file)
    assert str(file) in message
    assert words in message
    assert "replay evaluate --json" in message


def test_null_is_undefined_or_unbounded_where_a_number_belongs(tmp_path):
    def loaded(path, value):
        return Report.load(edited("format-3", path, value, tmp_path))

    open_ended = loaded(("benchmark",), {"value": 2, "low": None, "high": None}).benchmark
    assert (open_ended.value, open_ended.low, open_ended.high) == (2, -math.inf, math.inf)
    undefined = loaded(("benchmark",), dict.fromkeys(["value", "low", "high"])).benchmark
    assert all(map(math.isnan, vars(undefined).values()))
    assert math.isnan(loaded(("policies", 0, "unserved"), None).policies[0].unserved)
    weights = loaded(("policies", 0, "weights", "largest"), [None]).policies[0].weights
    assert math.isnan(weights.largest[0])
    assert loaded(("policies", 0, "switch_rate"), None).policies[0].switch_rate is None
