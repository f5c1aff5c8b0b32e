"""One customer's features: checked, written for the journal, and read as Θ reads them."""

import math
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from replay.features.encoder import Feature
from replay.logs.columns.roles import ID_NAME, USUAL
from replay.logs.names import key, keys
from replay.serving.discretion import type_of
from replay.theta.model import Theta
from replay.utils.errors import InputError
from replay.utils.phrases import shown

Features = dict[str, str | float | None]
OTHERS = "(others)"
# Names that would be read as a role, or leave one in doubt.
_RESERVED = keys("user_id weight reward decision_id").union(*(tiers[0] for tiers in USUAL.values()))
_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_MOST_VALUES = 20
_PLAIN = str, int, float
_EXACT = 2**53


def plain_features(features: Mapping[str, Any], kinds: Mapping[str, str]) -> Features:
    """The features for the journal. Those that Θ knows are of their ``kinds``. The others keep
    their types, since nothing else says what a rule was written for."""
    if not hasattr(features, "keys"):
        raise InputError(
            f"The features are a {type(features).__name__}. Give one customer as a dict, from each "
            "feature's name to its value."
        )
    plain = {}
    for name, value in dict(features).items():
        if type(value) not in _PLAIN:
            value = value.item() if isinstance(value, np.generic) else value
            if value is not None and not isinstance(value, _PLAIN):
                raise InputError(
                    f"The feature {name!r} is {type_of(value)}. Give text, a number or None."
                )
        kind = kinds.get(name, _usual_kind(name, value))
        whole = name not in kinds and isinstance(value, int) and abs(value) < _EXACT
        plain[name] = value if whole else _as_kind(name, value, kind)
    return plain


def as_replayed(plain: Features, kinds: Mapping[str, str]) -> Features:
    """As a replay gives them to a learner: each is text, a float or None."""
    if len(plain) == len(kinds):
        return plain
    return plain | {
        name: _as_kind(name, value, _usual_kind(name, value))
        for name, value in plain.items()
        if isinstance(value, int)
    }


def _usual_kind(name: str, value: object) -> str:
    return "text" if _is_id(name) or isinstance(value, str) else "number"


@lru_cache(4096)
def _is_id(name: str) -> bool:
    """Refuses a name that no feature may have."""
    if not isinstance(name, str):
        raise InputError(f"A feature's name is {type_of(name)}. It must be text.")
    if key(name) in _RESERVED:
        raise InputError(f"The log needs the name {name!r} itself. Rename that feature.")
    return bool(ID_NAME.search(name))


def _as_kind(name: str, value: str | float | None, kind: str) -> str | float | None:
    if kind == "text" and type(value) is str:
        return value.strip() or None
    if kind == "number" and (type(value) is float or (type(value) is int and abs(value) < _EXACT)):
        return float(value) if math.isfinite(value) else None
    if value is None or value != value or (text := str(value).strip()) == "":
        return None
    if kind == "text":
        return text if isinstance(value, str) else text.lower().removesuffix(".0")
    try:
        number = float(_FLAGS.get(text.lower(), text))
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
