"""Bringing the description of a log that an earlier release stored up to date."""

from typing import Any

from replay.logs.values import OwnTypes
from replay.utils.findings import DECLARED
from replay.utils.phrases import listed

_UNCHECKED = (
    "An earlier version loaded this log, so it was not checked for all that is checked today. Run "
    "`replay fit-theta` on it again for that."
)
_LOST_TYPES = (
    "That version stored {} as floats or trimmed text, so a rule or a model may see other values "
    "than your table has, such as 2.1 for '2.10'. Loading the log again mends that too."
)
# What a log of format 1, 2 or 3 may lack.
_ADDED: dict[str, Any] = {
    "aside": {},
    "carryover": None,
    "gaps": [],
    "has_costs": False,
    "has_ids": False,
    "has_offsets": False,
    "has_ran_out": False,
    "has_rewards": False,
    "left_out": {},
    "origin": {},
    "own_types": {},
    "paged": False,
    "reordered": False,
    "rows_per_user": None,
    "share_kept": 1.0,
}
# Up to format 3 these left the stored rows wrong, and only warned.
_UNSOUND = {
    "carryover",
    "dropped_by_outcome",
    "outcome_counts",
    "repeated_impressions",
    "repeated_users",
    "rounded_ids",
    "time_of_day",
    "total_row",
}


def current_description(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 4 adds the unit, each finding's consequence, and each feature's own type."""
    if "unit" in stored:
        return stored
    stored = _ADDED | {"zone": stored["options"].get("timezone")} | stored
    rows, kinds = stored["rows_per_user"], stored["features"] | stored["aside"]
    lost = [_LOST_TYPES.format(listed(kinds))] if kinds else []
    return stored | {
        "own_types": OwnTypes.named(kinds | stored["own_types"]).to_dict(),
        "unit": rows and {"name": "user", "column": "user_number", "rows": rows},
        "warnings": [_with_consequence(**warning) for warning in stored["warnings"]],
        "notes": [*stored["notes"], _UNCHECKED, *lost],
    }


def _with_consequence(code: str, message: str, withholds: bool = False) -> dict[str, str]:
    mends = any(each.code == code and each.consequence == "mend" for each in DECLARED.values())
    consequence = "withhold" if withholds or code in _UNSOUND else "mend" if mends else "remark"
    return {"code": code, "message": message, "consequence": consequence}
