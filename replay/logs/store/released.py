"""Bringing the description of a log that an earlier release stored up to date."""

from typing import Any

import numpy as np

from replay.logs.lists import Lists
from replay.logs.names import COST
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
    "catalogue": None,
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
    "patterns": None,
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
    """Format 4 adds the catalogue, the unit, further outcomes, findings' consequences, and
    features' own types."""
    if "unit" in stored:
        return stored
    stored = _ADDED | {"zone": stored["options"].get("timezone")} | stored
    rows, kinds = stored["rows_per_user"], stored["features"] | stored["aside"]
    lost = [_LOST_TYPES.format(listed(kinds))] if kinds else []
    return stored | {
        "outcomes": {COST: "paid"} if stored["has_costs"] else {},
        "own_types": OwnTypes.named(kinds | stored["own_types"]).to_dict(),
        "unit": rows and {"name": "user", "column": "user_number", "rows": rows},
        "warnings": [_with_consequence(**warning) for warning in stored["warnings"]],
        "notes": [*stored["notes"], _UNCHECKED, *lost],
    }


def packed_lists(bits: bytes | None, size: int, has_ran_out: bool) -> Lists | None:
    """Up to format 3 a pattern was a bit for each resource, and one more for having run out."""
    if bits is None:
        return None
    width = 2 * size if has_ran_out else size
    packed = np.frombuffer(bits, np.uint8).reshape(-1, (width + 7) // 8)
    flags = np.unpackbits(packed, axis=1, count=width).astype(bool)
    ran_out = flags[:, size:] if has_ran_out else np.zeros(flags.shape, bool)
    return Lists.of_table(flags[:, :size] | ran_out, ran_out)


def _with_consequence(code: str, message: str, withholds: bool = False) -> dict[str, str]:
    mends = any(each.code == code and each.consequence == "mend" for each in DECLARED.values())
    consequence = "withhold" if withholds or code in _UNSOUND else "mend" if mends else "remark"
    return {"code": code, "message": message, "consequence": consequence}
