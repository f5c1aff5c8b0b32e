"""Vowpal Wabbit's JSON: ``--dsjson``, as Azure Personalizer writes it, and ``--json``."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from replay.logs import size_limits
from replay.logs.formats.chunks import ParsedRow
from replay.logs.formats.decoding import lines
from replay.logs.formats.jsonl import Malformed, Numeral, read_object
from replay.logs.formats.vowpal import (
    NUMBER,
    UNLABELLED,
    Action,
    Event,
    Term,
    action_number,
    label_parts,
    set_label,
)
from replay.logs.formats.vowpal_slots import SLATE, Slot, chances_of, conditional_page, indices_of

_REFUSED = {
    "_label_ca": "an event with a continuous action. Only choices from a list are read",
    "__aid": "a deduplicated event, whose actions are in another file. Export it whole",
}


def read_dsjson(text: Iterable[str], source: str) -> Iterator[Event]:
    for number, line in lines(text):
        if not line or line.startswith("```"):
            continue
        events, where = [Event(ParsedRow(number))], f"{source} line {number:,}"
        if not line.startswith("{"):
            events[0].record.skipped = "a line that is no event"
        elif fault := read_object(line, where, partial(_fill, page=where), events):
            events = [Event(ParsedRow(number, fault=fault))]
        yield from events


def _fill(members: dict[str, Any], events: list[Event], page: str) -> None:
    """Fill the one event, or put one for each slot in its place."""
    (event,) = events
    # In --json the event is its own context, and "a", "p" and "c" are features like any other.
    decision = isinstance(members.get("c"), dict) and "_multi" not in members
    decision = decision and ("_multi" in members["c"] or "a" in members or "EventId" in members)
    context = members["c"] if decision else members
    actions = context.get("_multi", [])
    if not isinstance(actions, list) or not all(isinstance(action, dict) for action in actions):
        raise Malformed("_multi is not a list of actions.")
    for name in _REFUSED.keys() & {k for each in (members, context, *actions) for k in each}:
        raise Malformed(f"it is {_REFUSED[name]}.")
    for column, name in (("time", "Timestamp"), ("pdrop", "pdrop")):
        if decision and members.get(name) is not None:
            event.record.cells[column] = str(members[name])
    event.shared = list(_terms(context, "", split=True))
    if "_outcomes" in members or "_slots" in context:
        slots = _slots(members, context, actions)
        if members.get("_skipLearn") is True or not slots:
            event.record.skipped = "_skipLearn" if slots else UNLABELLED
            return
        event.actions = [_action(each, index, None) for index, each in enumerate(actions)]
        events[:] = conditional_page(event, slots, page)
        return
    label = _label(context) | _label(members)
    own = [(index, found) for index, action in enumerate(actions) if (found := _label(action))]
    if len(own) + bool(label.keys() - {"index"}) > 1:
        raise Malformed("the event has more than one label. Only the logged action may have one.")
    for index, found in own:
        label = found | {"index": index, "action": index + 1}
    if members.get("_skipLearn") is True or not label:
        event.record.skipped = "_skipLearn" if label else UNLABELLED
        return
    ranking, probabilities = (members.get(k) or [] if decision else [] for k in "ap")
    if actions:
        _choose(event, actions, label, ranking, probabilities)
    else:
        event.record.cells["resource"] = action_number(str(label.get("action", "")))
    logged = event.actions[event.chosen].probability if actions else None
    set_label(event.record, str(label.get("cost", "")), str(label.get("probability", logged or "")))


def _slots(members: dict[str, Any], context: dict[str, Any], actions: list[Any]) -> list[Slot]:
    """Empty if none is labelled."""
    slots = _listed(context.get("_slots"))
    outcomes = _listed(members.get("_outcomes")) or slots
    if not all(isinstance(each, dict) for each in slots + outcomes):
        raise Malformed("_slots and _outcomes must be lists of objects.")
    if any("_slot_id" in action for action in actions) or "_label_cost" in members:
        raise Malformed(SLATE)
    if not any("_label_cost" in each for each in outcomes):
        return []
    if slots and len(slots) != len(outcomes):
        raise Malformed("_slots and _outcomes differ in length. Each slot needs its outcome.")
    return [
        Slot(
            str(outcome.get("_label_cost", "")),
            chances_of(_listed(outcome.get("_a")), _listed(outcome.get("_p"))),
            indices_of(_listed(slot.get("_inc"))) or None,
            list(_terms(slot, "", split=True)),
        )
        for slot, outcome in zip(slots or [{}] * len(outcomes), outcomes, strict=True)
    ]


def _action(members: dict[str, Any], index: int, probability: str | None) -> Action:
    tag = next((value for name, value in members.items() if name.lower() == "_tag"), None) or ""
    return Action(str(tag), list(_terms(members, "", split=False)), index + 1, probability)


def _label(members: dict[str, Any]) -> dict[str, Any]:
    """Any of ``index``, ``action``, ``cost`` and ``probability``, however they are written."""
    label = members.get("_label") or {}
    if isinstance(label, str):
        parts = label_parts([word for word in label.split() if ":" in word] or [label])
        label = dict(zip(("action", "cost", "probability"), parts, strict=True))
    if not isinstance(label, dict):
        raise Malformed("_label must be action:cost:probability, or an object with those.")
    spread = {k[6:].lstrip("_"): v for k, v in members.items() if k.startswith("_label") and k[6:]}
    return {name.lower(): value for name, value in (label | spread).items()}


def _choose(
    event: Event, actions: list[Any], label: dict[str, Any], ranking: Any, probabilities: Any
) -> None:
    try:
        ranking = [int(each) - 1 for each in _listed(ranking)]
        stated = {int(label[k]) - base for k, base in (("index", 0), ("action", 1)) if k in label}
        # Under --cb_adf the label's own number means nothing, and is often 0.
        (chosen,) = stated - {-1} or set(ranking[:1])
        if not all(0 <= index < len(actions) for index in (chosen, *ranking)):
            raise ValueError
    except (ValueError, TypeError):
        raise Malformed(
            "_labelIndex (from 0), _label_Action (from 1) and a do not agree on one action."
        ) from None
    given = dict(zip(ranking, map(str, _listed(probabilities)), strict=False))
    offered = sorted({chosen, *ranking}) if ranking else range(len(actions))
    event.actions = [_action(actions[index], index, given.get(index)) for index in offered]
    event.chosen = offered.index(chosen)


def _listed(value: Any) -> list[Any]:
    """A single value counts as a list of one, and nulls do not count."""
    return [each for each in (value if isinstance(value, list) else [value]) if each is not None]


def _terms(value: Any, name: str, split: bool, depth: int = 0) -> Iterator[Term]:
    """Keys that start with ``_`` are no features, but for ``_text``. With ``split``, each of its
    several words is one."""
    if depth > size_limits.NESTING:
        raise RecursionError
    prefix = f"{name}." if name else ""
    if isinstance(value, list):
        for index, item in enumerate(_listed(value)):
            inner = name if isinstance(item, dict) else f"{prefix}{index}"
            yield from _terms(item, inner, split, depth + 1)
    elif isinstance(value, dict):
        for member, inner in value.items():
            if not member.startswith("_"):
                yield from _terms(inner, prefix + member, split, depth + 1)
            elif member == "_text" and split and len(words := str(inner).split()) > 1:
                yield from (Term(prefix + word, 1.0, word) for word in words)
            elif member == "_text":
                yield from _terms(" ".join(str(inner).split()), f"{prefix}text", split)
    elif isinstance(value, bool):
        yield Term(name, float(value), f"{name}={str(value).lower()}")
    elif value is not None:
        # A long whole number is an id, which a double would round.
        number = isinstance(value, Numeral) and NUMBER.fullmatch(value) and not value[15:].isdigit()
        number = number or (isinstance(value, Numeral) and "." in value)
        yield Term(name, float(value) if number else str(value), f"{name}={value}")
