"""Vowpal Wabbit's contextual-bandit formats: ``--cb``, ``--cb_adf`` and DSJSON.

An event becomes a row with the usual column names. Its reward is minus its cost.
"""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import Any

from replay.logs import size_limits
from replay.logs.formats.chunks import Reading, Record
from replay.logs.formats.decoding import lines
from replay.logs.formats.jsonl import Malformed, flatten, read_objects
from replay.logs.names import key
from replay.utils.errors import InputError
from replay.utils.phrases import shown

_LABELLED = re.compile(r"(\d+\s+)*[^\s|:,;]+:[-+.\deE]+:[-+.\deE]+\s[^|]*\|")
_SHARED = re.compile(r"shared(\s[^|]*)?\|")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_UNLABELLED = "no label"


def text_format(head: str) -> str | None:
    """Which of the two text formats a file's first block is in, if either."""
    first = [line for _, line in islice(lines([head]), 5000)]
    start = next((line for line in first if line), "")
    if not (_LABELLED.match(start) or re.match(r"(shared\b|[\d ]*('?[^\s,;|]+)?)\s*\|", start)):
        return None
    if any(_SHARED.match(line) for line in first):
        return "vw-adf"
    events = [list(group) for filled, group in groupby(first, bool) if filled]
    labels = [sum(bool(_LABELLED.match(line)) for line in event) for event in events]
    if not any(labels):
        return None
    several = sum(count > 1 for count in labels) >= len(labels) / 2
    return "vw-cb" if several or all(len(event) == 1 for event in events) else "vw-adf"


def read_cb(text: Iterable[str], reading: Reading) -> Iterator[Record]:
    """``action:cost:probability | features``. Further actions before the bar limit the choice."""
    for number, line in lines(text):
        if not line:
            continue
        record = Record(number)
        try:
            words, _, features = _split(line)
            labels = [word for word in words if ":" in word]
            if _take_label(labels, record):
                actions = [_action_number(word) for word in words]
                record.cells["resource"] = _action_number(labels[0])
                record.cells["eligible"] = "|".join(actions) if len(actions) > 1 else "*"
                _add_context(_features(features), record, reading)
        except Malformed as error:
            record.fault = str(error)
        yield record


def read_adf(text: Iterable[str], source: str, reading: Reading) -> Iterator[Record]:
    """Events of an optional ``shared`` line and a line per action, between blank lines."""
    for filled, group in groupby(lines(text), lambda numbered: bool(numbered[1])):
        if not filled:
            continue
        event = list(islice(group, size_limits.RESOURCES + 2))
        record = Record(event[0][0])
        if len(event) > size_limits.RESOURCES + 1:
            raise InputError(
                f"{source} line {record.line:,}: an event has more than {size_limits.RESOURCES:,} "
                "actions, which is the limit. A blank line must end each event."
            )
        try:
            _fill_adf([line for _, line in event], record, reading)
        except Malformed as error:
            record.fault = str(error)
        yield record


def _fill_adf(event: list[str], record: Record, reading: Reading) -> None:
    context = _split(event.pop(0))[2] if _SHARED.match(event[0]) else ""
    if any(_SHARED.match(line) for line in event):
        raise Malformed("a shared line comes in mid-event. A blank line must end each event.")
    actions = [_split(line) for line in event]
    labels = [(i, word) for i, (words, _, _) in enumerate(actions) for word in words if ":" in word]
    if _take_label([word for _, word in labels], record):
        names = [
            tag or " ".join(sorted(_tokens(features))) or str(position)
            for position, (_, tag, features) in enumerate(actions, 1)
        ]
        _add_actions(names, labels[0][0], record)
        _add_context(_features(context), record, reading)


def read_dsjson(text: Iterable[str], source: str, reading: Reading) -> Iterator[Record]:
    """One decision a line, as Azure Personalizer and VW's client library write them."""

    def fill(event: dict[str, Any], record: Record) -> None:
        if "_outcomes" in event:
            raise Malformed("it is a slate or multi-slot event. Only single choices are read.")
        if event.get("_skipLearn") is True:
            record.skipped = "_skipLearn"
        elif not any(name.startswith("_label") for name in event):
            record.skipped = _UNLABELLED
        else:
            _fill_dsjson(event, record, reading)

    return read_objects(text, source, fill)


def _fill_dsjson(event: dict[str, Any], record: Record, reading: Reading) -> None:
    context = event.get("c")
    actions = context.get("_multi") if isinstance(context, dict) else None
    if not isinstance(actions, list) or not all(isinstance(action, dict) for action in actions):
        raise Malformed("it has no list of actions in c._multi.")
    try:
        ranking = [int(number) - 1 for number in event.get("a", [])]
        stated = {
            int(event[name]) - base
            for name, base in (("_labelIndex", 0), ("_label_Action", 1))
            if name in event
        } or set(ranking[:1])
        (chosen,) = stated
        if not all(0 <= index < len(actions) for index in (chosen, *ranking)):
            raise ValueError
        probability = event.get("_label_probability") or event["p"][ranking.index(chosen)]
    except (ValueError, TypeError, LookupError):
        raise Malformed(
            "_labelIndex (from 0), _label_Action (from 1), a and p do not agree on one action "
            "of c._multi and its probability."
        ) from None
    offered = sorted({chosen, *ranking}) if ranking else list(range(len(actions)))
    names = [_identity(actions[index]) or str(index + 1) for index in offered]
    _add_actions(names, offered.index(chosen), record)
    record.cells["reward"] = _reward(str(event.get("_label_cost", "")))
    record.cells["propensity"] = str(probability)
    for column, name in (("time", "Timestamp"), ("pdrop", "pdrop")):
        if event.get(name) is not None:
            record.cells[column] = str(event[name])
    _add_context(_json_features(event["c"]), record, reading)


def _identity(action: dict[str, Any]) -> str:
    pairs = sorted(f"{name}={value}" for name, value in _json_features(action).items())
    return str(action.get("_tag") or " ".join(pairs))


def _json_features(members: dict[str, Any]) -> dict[str, str | None]:
    cells: dict[str, str | None] = {}
    flatten(_namespaces(members), cells)
    return cells


def _namespaces(value: Any) -> Any:
    """Drop keys that start with ``_``, and open the lists that hold namespaces or vectors."""
    if isinstance(value, list):
        merged: dict[str, Any] = {}
        for index, item in enumerate(value):
            merged.update(item if isinstance(item, dict) else {str(index): item})
        value = merged
    if isinstance(value, dict):
        return {name: _namespaces(v) for name, v in value.items() if not name.startswith("_")}
    return value


def _split(line: str) -> tuple[list[str], str, str]:
    """A line's label words, tag and features. A tag touches the bar or starts with a quote."""
    head, bar, features = line.partition("|")
    if not bar:
        raise Malformed("a line has no | before its features. Is the file truncated?")
    words = head.split()
    touches = bool(words) and not head[-1].isspace()
    if touches and words[-1].count(":") == 2:
        raise Malformed("the label touches the |, which makes it a tag. Put a space between them.")
    tagged = touches or (bool(words) and words[-1].startswith("'"))
    return (words[:-1], words[-1].removeprefix("'"), features) if tagged else (words, "", features)


def _take_label(labels: list[str], record: Record) -> bool:
    if not labels:
        record.skipped = _UNLABELLED
        return False
    if len(labels) > 1:
        raise Malformed("the event has more than one label. Only the logged action may have one.")
    if labels[0].count(":") != 2:
        raise Malformed(f"the label is {shown(labels[0])}. It must be action:cost:probability.")
    _, cost, record.cells["propensity"] = labels[0].split(":")
    record.cells["reward"] = _reward(cost)
    return True


def _reward(cost: str) -> str:
    if not _NUMBER.fullmatch(cost):
        raise Malformed(f"the cost is {shown(cost)}. It must be a number.")
    # With an exponent, no point can be taken for a thousands separator.
    reward = 0.0 - float(cost)
    return f"{reward:.0f}" if reward.is_integer() else f"{reward:.16e}"


def _action_number(word: str) -> str:
    action = word.partition(":")[0]
    if not re.fullmatch(r"0*[1-9][0-9]*", action):
        raise Malformed(f"the action is {shown(action)}. In --cb, actions are numbered from 1.")
    return action.lstrip("0")


def _add_actions(names: list[str], chosen: int, record: Record) -> None:
    if len(set(names)) < len(names):
        raise Malformed("two actions have the same tag or features. Give each its own tag.")
    record.cells["resource"] = names[chosen]
    record.cells["eligible"] = json.dumps(names, ensure_ascii=False)


def _sections(features: str) -> Iterator[tuple[str, str, list[str]]]:
    """The prefix, scale and words of each namespace. Its name touches the bar."""
    for section in features.split("|"):
        words = section.split()
        name, _, scale = (words.pop(0) if section[:1].strip() else "").partition(":")
        yield f"{name}." if name else "", scale, words


def _tokens(features: str) -> Iterator[str]:
    return (prefix + word for prefix, _, words in _sections(features) for word in words)


def _features(features: str) -> dict[str, str | None]:
    """``age:31`` is a number, ``city=paris`` and ``city:paris`` categories, and ``new`` is 1."""
    numbers: dict[str, float] = {}
    categories: dict[str, list[str]] = {}
    for prefix, scale, words in _sections(features):
        if scale and not _NUMBER.fullmatch(scale):
            raise Malformed(f"a namespace's scale is {shown(scale)}. It must be a number.")
        for position, word in enumerate(words):
            name, colon, value = word.partition(":")
            if not colon and "=" in word:
                name, _, value = word.partition("=")
            elif not colon or _NUMBER.fullmatch(value):
                name = prefix + (name or str(position))
                numbers[name] = numbers.get(name, 0) + float(value or 1) * float(scale or 1)
                continue
            categories.setdefault(prefix + name, []).append(value)
    return {
        **{name: repr(number) for name, number in numbers.items()},
        **{name: " ".join(sorted(values)) for name, values in categories.items()},
    }


def _add_context(features: dict[str, str | None], record: Record, reading: Reading) -> None:
    for name, value in features.items():
        # A feature called "time" or "action" must not be taken for that role.
        record.cells[f"feature.{name}" if key(name) in reading.expected else name] = value
