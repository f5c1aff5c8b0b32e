"""Reading what a release left, and holding this version to it."""

import json
import shutil
import subprocess
import sys

import pytest

# Sentences may be reworded, and warnings added.
PROSE = {"answer", "notes", "warnings", "reason"}
ENDS = ("low", "high")


def unpack(folder, destination):
    for archive in folder.glob("*.zip"):
        shutil.unpack_archive(archive, destination)


def read_json(path):
    return json.loads(path.read_text("utf-8"))


def assert_holds(now, then, place="report", corrected=None):
    """``now`` has every field of ``then``, with the same value.

    An interval's ends may move by a fifth of its width, since it is worked out by another formula.
    Where the pattern ``corrected`` finds a field's place, only its type must be the same.
    """
    if isinstance(then, dict) and then.keys() == {"value", *ENDS} and None not in then.values():
        assert_holds(now["value"], then["value"], f"{place}.value", corrected)
        leeway = (then["high"] - then["low"]) / 5 + 1e-6
        for end in ENDS:
            if not (corrected and corrected.search(f"{place}.{end}")):
                assert now[end] == pytest.approx(then[end], abs=leeway), f"{place}.{end}"
    elif isinstance(then, dict):
        for name in then.keys() - PROSE:
            assert_holds(now[name], then[name], f"{place}.{name}", corrected)
    elif isinstance(then, list):
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{place}[{index}]", corrected)
    elif corrected and corrected.search(place):
        assert type(now) is type(then), place
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-6, abs=1e-6), place
    else:
        assert now == then, place


def assert_still_warns(report, then):
    assert {each["code"] for each in then["warnings"]} <= {each.code for each in report.warnings}


def assert_runs_to_its_end(program):
    done = subprocess.run([sys.executable, program], capture_output=True, encoding="utf-8")
    assert done.stdout.endswith("The program ran to its end.\n"), done.stderr
