"""One customer's features: checked, written for the journal, and viewed as Θ views them."""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any
from uuid import UUID

import numpy as np
import polars as pl

from replay.features.encoder import Feature
from replay.logs.columns.roles import ID_NAME, USUAL
from replay.logs.names import key, keys, tidy
from replay.logs.values import FLAGS, OwnTypes, in_type, viewed
from replay.serving.discretion import type_of
from replay.theta.model import Theta
from replay.utils.errors import InputError
from replay.utils.phrases import shown

#: Among a customer's values, a list for each column of their candidates.
OF_PAIRS = "$replay:pairs"
#: The caller's own values, of which some may be dicts.
Values = dict[str, Any]
#: Θ's view of them.
Features = dict[str, str | float | None]
OTHERS = "(others)"
# Names that would be read as a role, or leave one in doubt.
_RESERVED = keys("user_id weight reward decision_id").union(*(tiers[0] for tiers in USUAL.values()))
_WORDS = FLAGS | {"yes": "1", "no": "0"}
_MOST_VALUES = 20
_PLAIN = str, int, float, bool, type(None)
_MICROSECOND = timedelta(microseconds=1)
# A value that JSON lacks is written as an object with one of these keys. A datetime is a date too.
_TAGS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "$replay:datetime": (datetime, datetime.isoformat, datetime.fromisoformat),
    "$replay:date": (date, date.isoformat, date.fromisoformat),
    "$replay:time": (time, time.isoformat, time.fromisoformat),
    "$replay:duration": (timedelta, lambda x: x // _MICROSECOND, lambda x: x * _MICROSECOND),
    "$replay:decimal": (Decimal, str, Decimal),
    "$replay:bytes": (bytes, bytes.hex, bytes.fromhex),
}


def own_values(features: Mapping[str, Any]) -> Values:
    """In Python's own types."""
    if not hasattr(features, "keys"):
        raise InputError(
            f"The features are a {type(features).__name__}. Give one customer as a dict, from each "
            "feature's name to its value."
        )
    return {name: x if type(x) in _PLAIN else _plain(name, x) for name, x in dict(features).items()}


def _plain(name: str, value: Any) -> Any:
    if str(value) in ("<NA>", "NaT") and not isinstance(value, str):
        return None
    if isinstance(value, np.datetime64 | np.timedelta64) and "ns" in str(value.dtype):
        value = value.astype(str(value.dtype).replace("ns", "us"))
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, Mapping):
        return {str(member): _plain(name, each) for member, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(name, each) for each in value]
    if isinstance(value, UUID):
        return str(value)
    if not isinstance(value, (*_PLAIN, *(kind for kind, _, _ in _TAGS.values()))):
        raise InputError(
            f"The feature {name!r} is {type_of(value)}. Give what a table's cell can hold, such as "
            "text, a number or None."
        )
    return value


def _tagged(value: Any) -> dict[str, Any]:
    return next({tag: to(value)} for tag, (kind, to, _) in _TAGS.items() if isinstance(value, kind))


def _untagged(members: dict[str, Any]) -> Any:
    tag = next(iter(members), "")
    return _TAGS[tag][2](members[tag]) if tag in _TAGS and len(members) == 1 else members


to_journal: Callable[[Values], str] = json.JSONEncoder(default=_tagged).encode
from_journal: Callable[[str], Values] = json.JSONDecoder(object_hook=_untagged).decode


def _leaves(values: Values, outer: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for name, value in values.items():
        if name == OF_PAIRS:
            continue
        if isinstance(value, dict):
            yield from _leaves(value, (*outer, name))
        else:
            yield (*outer, name), value


def flattened(values: Values, types: OwnTypes) -> Values:
    """With each field of a struct as ``outer.inner``. Those of a null struct are None."""
    if not types.paths and dict not in map(type, values.values()):
        return values
    flat = {".".join(map(str, path)): value for path, value in _leaves(values)}
    fields = [name for name, path in types.paths.items() if path[0] in values and name not in flat]
    structs = {".".join(path[:n]) for path in types.paths.values() for n in range(1, len(path))}
    return {name: x for name, x in flat.items() if name not in structs} | dict.fromkeys(fields)


def as_table(customers: Sequence[Values], types: OwnTypes) -> pl.DataFrame:
    """As a replay gives a log's rows to a rule or a model, in the types of Θ's log."""
    rows = [flattened(each, types) for each in customers]
    paths = {".".join(path): path for each in customers for path, _ in _leaves(each) if path[1:]}
    types = OwnTypes(types.dtypes, {**paths, **types.paths}, types.with_nan)
    columns, gaps = [], {}
    for name in dict.fromkeys(name for row in rows for name in row):
        cells = [row.get(name) for row in rows]
        if name not in types.with_nan:
            cells = [None if cell != cell else cell for cell in cells]
        columns.append(pl.Series(name, cells, strict=False))
        if name in types.paths:
            gaps[name] = pl.Series([_gap(each, types.paths[name]) for each in customers])
    return types.table(pl.DataFrame(columns or None, height=len(rows)), gaps)


def pairs_table(customers: Sequence[Values], types: OwnTypes) -> pl.DataFrame:
    """The columns of their candidates, one customer's after another's. All must have the same."""
    columns = [
        pl.Series(name, [cell for each in customers for cell in each[OF_PAIRS][name]], strict=False)
        for name in customers[0].get(OF_PAIRS, ())
    ]
    return types.table(pl.DataFrame(columns), {})


def _gap(values: Any, path: Sequence[str]) -> int:
    """As in ``OwnTypes.table``."""
    if ".".join(path) in values:
        return 0
    for depth, name in enumerate(path[:-1], 1):
        if not isinstance(values := values.get(name), dict):
            return depth
    return 0


class Viewer:
    """``viewed`` for one customer, which is far quicker than making a frame."""

    def __init__(self, theta: Theta):
        self._kinds, self._types = theta.kinds, theta.own_types
        self._narrow = {name for name, dtype in self._types.dtypes.items() if dtype == pl.Float32}

    def __call__(self, values: Values) -> Features:
        flat = flattened(values, self._types)
        return {name: self._view(name, value) for name, value in flat.items()}

    def _view(self, name: str, value: Any) -> str | float | None:
        kind = self._kinds.get(name)
        if kind is None:
            is_number = not _is_id(name) and isinstance(value, int | float | Decimal)
            kind = "number" if is_number else "text"
        if type(value) is str:
            text = value.strip() if value.isascii() else tidy(value)
            return _as_number(name, text) if text and kind == "number" else text or None
        if value is None:
            return None
        if kind == "number" and isinstance(value, int | float):
            number = float(np.float32(value) if name in self._narrow else value)
            return number if math.isfinite(number) else None
        if type(value) is int or (type(value) is date and self._types.dtypes.get(name) == pl.Date):
            return str(value)
        cell = pl.Series([value], strict=False)
        seen: str | float | None
        [seen] = viewed(in_type(cell, self._types.dtypes.get(name, cell.dtype)), kind)
        return seen


@lru_cache(4096)
def _is_id(name: str) -> bool:
    """Refuses a name that no feature may have."""
    if not isinstance(name, str):
        raise InputError(f"A feature's name is {type_of(name)}. It must be text.")
    if key(name) in _RESERVED:
        raise InputError(f"The log needs the name {name!r} itself. Rename that feature.")
    return bool(ID_NAME.search(name))


def _as_number(name: str, text: str) -> float | None:
    try:
        number = float(_WORDS.get(text.lower(), text))
    except ValueError:
        raise InputError(f"The feature {name!r} is text. Θ knows it as a number.") from None
    return number if math.isfinite(number) else None


class Unseen:
    """Counts the values that Θ's history never had."""

    def __init__(self, theta: Theta):
        self._features = theta.encoded_features
        self._folded = {
            each.name: {str(level).casefold() for level in each.levels} for each in self._features
        }
        self.counts: dict[str, Counter[Any]] = {}

    def count(self, features: Features, decision: int) -> list[str]:
        """Return a warning for each feature that has such a value for the first time."""
        warnings = []
        for feature in self._features:
            value = features[feature.name]
            if value in feature.code_of or not self._is_news(feature, value):
                continue
            if feature.name not in self.counts:
                warnings.append(self._warning(feature.name, value, decision))
            own = self.counts.setdefault(feature.name, Counter())
            own[value if value in own or len(own) < _MOST_VALUES else OTHERS] += 1
        return warnings

    def _is_news(self, feature: Feature, value: Any) -> bool:
        if feature.scale is not None and feature.levels in ([], [None]):
            return value is None
        return not feature.open_ended or str(value).casefold() in self._folded[feature.name]

    def _warning(self, name: str, value: Any, decision: int) -> str:
        found = "no value" if value is None else "a value"
        near = value is not None and str(value).casefold() in self._folded[name]
        hint = " Θ knows it in another letter case." if near else ""
        return (
            f"The customer of decision {decision} has {found} for {shown(name)}, which Θ never "
            f"saw, and got the nearest type.{hint} The server's unseen_values counts them."
        )
