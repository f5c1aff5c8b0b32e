"""What every Θ must satisfy, whether it was read from a file or built in memory.

Kernels check no index, so this is what keeps a type below ``candidates.shape[0]``.
"""

import json
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from replay.features.encoder import Encoder, Feature
from replay.logs import size_limits
from replay.theta.delays import BIN_ENDS
from replay.theta.fit_options import MAX_CANDIDATES, MAX_DEGREE, MAX_TYPES
from replay.theta.row_model import StoredModel
from replay.utils.schema import (
    Anything,
    Flag,
    Flaw,
    Lengths,
    ListOf,
    Number,
    OrNull,
    Parts,
    Row,
    Rule,
    Text,
)


class _Storable:
    """A part that nothing reads, but that is written again with the rest."""

    def check(self, value: Any, where: str, lengths: Lengths) -> None:
        try:
            json.dumps(value, allow_nan=False, default=float)
        except (ValueError, TypeError):
            raise Flaw.of_value(where, value, "something that JSON can hold") from None


_TEXT, _NUMBER, _SHARE, _COUNT = Text(), Number(), Number(0, 1), Number(0, whole=True)
# A log's rewards are within 1e50. These bounds are far beyond that, and can still be squared.
_AMOUNT, _DEVIATION = Number(-1e100, 1e100), Number(0, 1e100)
_LEVEL = {"text": OrNull(_TEXT), "number": OrNull(_NUMBER)}
# Shares that were rounded by hand still pass.
_SHARES_TOLERANCE = 0.02

_FEATURE = Parts(
    {
        "name": _TEXT,
        "kind": Text(tuple(_LEVEL)),
        "levels": ListOf(Anything()),
        "scale": OrNull(Row(_NUMBER, _NUMBER, _NUMBER, _NUMBER)),
        "open_ended": Flag(),
    },
    optional=("scale", "open_ended"),
)
_ENCODER = Parts(
    {
        "features": ListOf(_FEATURE),
        "terms": ListOf(ListOf(_COUNT, fewest=1), per="term"),
        "centre": ListOf(_AMOUNT, per="term"),
    }
)
_TYPES = Parts(
    {
        "names": ListOf(_TEXT, per="type", fewest=1, most=MAX_TYPES),
        "combinations": OrNull(ListOf(Anything(), per="type")),
        "slopes": ListOf(ListOf(_AMOUNT, per="type"), per="term"),
        "offsets": ListOf(_AMOUNT, per="type"),
    }
)
_SUMMARY = Parts(
    {
        "rows": Number(1, whole=True),
        "rows_fitted": _COUNT,
        "clicks": _COUNT,
        "degree": _COUNT,
        "terms": _COUNT,
        "fingerprint": _TEXT,
        "strength": Number(0),
        "log_loss": Number(0),
        "constant_log_loss": Number(0),
        "calibration": ListOf(Parts({"share": _NUMBER, "predicted": _NUMBER, "observed": _NUMBER})),
        "resource_rows": ListOf(_COUNT, per="resource"),
        "resource_clicks": ListOf(_COUNT, per="resource"),
        "mean_rates": Parts(dict.fromkeys(["observed", "fit", "candidates"], _NUMBER)),
        "own_types": Parts({}, others=_TEXT),
        "sketch": ListOf(Row(OrNull(_NUMBER), OrNull(Number(whole=True)), _TEXT)),
    },
    optional=("mean_rates", "sketch", "own_types"),
    others=_Storable(),
)
_RATES = ListOf(_SHARE, per="candidate", fewest=1, most=MAX_CANDIDATES)
# Each pair is without a click, and with one.
_REWARDS = Parts(
    {
        "means": ListOf(ListOf(Row(_AMOUNT, _AMOUNT), per="resource"), per="type"),
        "errors": ListOf(ListOf(Row(_DEVIATION, _DEVIATION), per="resource"), per="type"),
        "spread": ListOf(Row(_DEVIATION, _DEVIATION), per="resource"),
    }
)
_COSTS = ListOf(ListOf(Row(_DEVIATION, _DEVIATION), per="resource"), per="type")
_DELAYS = ListOf(Row(*[Number(0, 1e15, whole=True)] * len(BIN_ENDS)), per="resource")

_WEIGHTS, _ERRORS = Number(-1e6, 1e6), Number(1e-12, 1e6)
_MODEL = Parts(
    {
        "families": ListOf(ListOf(_COUNT, most=MAX_DEGREE), per="family", fewest=1),
        "rotation": ListOf(ListOf(_WEIGHTS, per="number"), per="number"),
        "centres": ListOf(_WEIGHTS, per="family"),
        "squares": ListOf(Number(0, 1e12), per="family"),
        "shared": ListOf(_WEIGHTS, per="term"),
        "own": ListOf(ListOf(_WEIGHTS, per="term"), per="resource"),
        "deviations": ListOf(ListOf(_ERRORS, per="term")),
        "roots": ListOf(ListOf(_WEIGHTS, per="pair of weights", fewest=1), per="resource"),
        "prior": Row(*[ListOf(_ERRORS, per="family")] * 2),
    }
)

_COMMON: dict[str, Rule] = {
    "resources": ListOf(_TEXT, per="resource", fewest=1, most=size_limits.RESOURCES),
    "encoder": Parts({"features": ListOf(_FEATURE)}),
    "types": _TYPES,
    "shares": ListOf(_SHARE, per="type"),
    "candidates": ListOf(ListOf(_RATES, per="resource"), per="type"),
    "summary": _SUMMARY,
    "warnings": ListOf(Parts({"code": _TEXT, "message": _TEXT})),
    "rewards": OrNull(_REWARDS),
    "costs": OrNull(_COSTS),
    "delays": OrNull(_DELAYS),
}
# A Θ that was fitted in format 1 or 2 has terms in place of a model.
_WITHOUT_MODEL: dict[str, Rule] = {
    "encoder": _ENCODER,
    "coefficients": ListOf(ListOf(_NUMBER, per="coefficient"), per="resource"),
    "model": Anything(),
}


def check_content(content: Mapping[str, Any]) -> None:
    """Raise ``Flaw`` for the first part that is wrong. Lists of numbers may be arrays."""
    has_model = content.get("model") is not None
    parts = _COMMON | ({"model": _MODEL} if has_model else _WITHOUT_MODEL)
    Parts(parts, optional=("costs",), others=Anything()).check(content, "", {})
    _require_distinct("resources", content["resources"])
    if not math.isclose(total := sum(content["shares"]), 1, abs_tol=_SHARES_TOLERANCE):
        raise Flaw("shares", f"adds up to {total:g}, not 1")
    _check_encoder(content["encoder"])
    _check_types(content["types"], content["encoder"])
    if has_model:
        _check_model(content["model"], encoder_of(content))


def encoder_of(content: Mapping[str, Any]) -> Encoder:
    return Encoder([Feature(**feature) for feature in content["encoder"]["features"]])


def _check_model(model: Mapping[str, Any], encoder: Encoder) -> None:
    if len(model["rotation"]) != len(encoder.numeric):
        raise Flaw("model.rotation", "must have a row for each numeric feature")
    try:
        fitted = StoredModel.from_dict(dict(model), encoder).model()
    except (ValueError, IndexError) as error:
        raise Flaw("model", f"does not fit the encoder or itself ({error})") from None
    # Data only ever narrow the prior. A learner that revises the prior relies on that.
    prior, joint = fitted.prior_variances, fitted.covariance.shape[-1]
    scales = np.sqrt(prior[0, :joint])
    widest = np.linalg.eigvalsh(fitted.covariance / np.outer(scales, scales)).max()
    if max(widest, (fitted.variances / prior).max()) > 1.001:
        raise Flaw("model", "has weights that are less sure than its `prior`")


def _check_encoder(encoder: Mapping[str, Any]) -> None:
    _require_distinct("encoder.features", (feature["name"] for feature in encoder["features"]))
    columns = 0
    for index, feature in enumerate(encoder["features"]):
        where, levels = f"encoder.features[{index}]", feature["levels"]
        ListOf(_LEVEL[feature["kind"]]).check(levels, f"{where}.levels", {})
        _require_distinct(f"{where}.levels", map(_as_compared, levels))
        columns += len(levels)
        if feature.get("scale") is not None:
            _check_scale(feature, f"{where}.scale")
            columns += 1
    ListOf(ListOf(Number(0, columns - 1))).check(encoder.get("terms", []), "encoder.terms", {})


def _check_scale(feature: Mapping[str, Any], where: str) -> None:
    low, high, _, deviation = feature["scale"]
    if feature["kind"] != "number":
        raise Flaw(where, "must be null for a feature that is text")
    if low > high or deviation <= 0:
        raise Flaw(where, "must be a low, a high that is no lower, a mean and a deviation above 0")


def _check_types(types: Mapping[str, Any], encoder: Mapping[str, Any]) -> None:
    if len(types["names"]) > 1 and not encoder.get("terms", encoder["features"]):
        raise Flaw("encoder", "has no terms, so nothing tells the types apart")
    if (combinations := types["combinations"]) is not None:
        values = Row(*(_LEVEL[feature["kind"]] for feature in encoder["features"]))
        ListOf(values).check(combinations, "types.combinations", {})
        rows = (tuple(map(_as_compared, row)) for row in combinations)
        _require_distinct("types.combinations", rows)


def _as_compared(level: str | float | None) -> str | float | None:
    """A log's numbers are floats, in which two long whole numbers can be one."""
    return float(level) if isinstance(level, int) else level


def _require_distinct(where: str, entries: Iterable[Hashable]) -> None:
    first: dict[Hashable, int] = {}
    for index, entry in enumerate(entries):
        if first.setdefault(entry, index) != index:
            raise Flaw(f"{where}[{index}]", f"repeats `{where}[{first[entry]}]`")
