"""Vowpal Wabbit's contextual-bandit events, from either parser, as rows with the usual columns.

An event's reward is minus its cost. Its actions have no ids, so the log's first events settle one
way to name them all.
"""

import json
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, NamedTuple

from replay.logs import size_limits
from replay.logs.formats.chunks import ParsedRow, Reading
from replay.logs.formats.jsonl import Malformed
from replay.logs.names import key
from replay.utils.phrases import shown

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
BAD_COST, UNLABELLED = "the cost is", "no label"
#: The cell with a list for each action: its name, whether it was shown, and its features.
ACTIONS = "action_features"
_FIRST_EVENTS = 2_000
# Where there are more features than a log may have columns, this many of the commonest are kept.
_COMMONEST = 100


class Term(NamedTuple):
    """A feature: its column's ``name``, its ``value`` and its ``spelling`` in an action's name."""

    name: str
    value: float | str
    spelling: str


class Action(NamedTuple):
    """``probability`` is None where the event does not give it."""

    tag: str
    terms: list[Term]
    position: int
    probability: str | None = None


@dataclass
class Event:
    """``record`` has the reward and the propensity, and the resource if there are no ``actions``.
    Otherwise ``chosen`` is the index of the logged one."""

    record: ParsedRow
    shared: list[Term] = field(default_factory=list)
    actions: list[Action] = field(default_factory=list)
    chosen: int = 0


@dataclass
class Naming:
    """
    Attributes:
        by_tag: Whether an action's tag, if it has one, names it. Otherwise its features do.
        by_place: Whether neither recurs, so that an event's actions are just numbered.
        action_columns: The actions' features that are kept, and whether each is a number or text.
        describes_customer: For each feature and namespace that an action had, whether it is the
            same for all actions of an event and differs between events.
        tagged: The features of the actions that had tags.
        counts_misses: Whether a cost of 1 stands for no click, and 0 for a click.
        columns, closed: The features that have a column, and whether no more may get one.
    """

    by_tag: bool
    describes_customer: dict[str, bool]
    tagged: set[str] = field(default_factory=set)
    columns: set[str] = field(default_factory=set)
    closed: bool = False
    counts_misses: bool = False
    by_place: bool = False
    action_columns: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, events: list[Event]) -> "Naming":
        lists = [event.actions for event in events if event.actions]
        naming = cls(False, _customer_terms(lists))
        pairs = [[(each.tag, naming.look_of(each)) for each in actions] for actions in lists]
        tagged = [pair for event in pairs for pair in event if pair[0]]
        naming.tagged = {look for _, look in tagged}
        # Tags need not be unique. They may also number the events, or mark the logged action.
        clash = any(
            len({pair for pair in event if pair[0]}) > len({tag for tag, _ in event if tag})
            or any(look in naming.tagged for tag, look in event if not tag)
            for event in pairs
        )
        recur = _recur([tag for tag, _ in tagged]) or not _recur([look for _, look in tagged])
        naming.by_tag = bool(tagged) and recur and not clash
        naming.by_place = not naming.by_tag and not _recur([x for each in pairs for _, x in each])
        return naming

    def is_customers(self, term: Term) -> bool:
        known = self.describes_customer
        return known.get(term.name, known.get(_namespace(term), False))

    def look_of(self, action: Action) -> str:
        own = (term.spelling for term in action.terms if not self.is_customers(term))
        return " ".join(sorted(own))

    def names_of(self, actions: list[Action]) -> list[str]:
        if not self.by_place:
            return [self._name_of(action) for action in actions]
        # Some writers put the logged action first, so the order of the lines must not count.
        looks = [self.look_of(action) for action in actions]
        order = sorted(set(looks), key=lambda look: (zlib.crc32(look.encode()), look))
        places = {look: str(place) for place, look in enumerate(order, 1)}
        return [places[look] for look in looks]

    def values_of(self, action: Action) -> dict[str, float | str]:
        return _merged(term for term in action.terms if not self.is_customers(term))

    def _name_of(self, action: Action) -> str:
        if self.by_tag and action.tag:
            return action.tag
        if self.by_tag and self.look_of(action) in self.tagged:
            raise Malformed("an action has no tag, though it had one in earlier events. Add it.")
        return self.look_of(action) or str(action.position)


def _namespace(term: Term) -> str:
    return f"|{term.name.rpartition('.')[0]}"


def _recur(names: list[str]) -> bool:
    return len(names) < 100 or len(set(names)) <= len(names) / 2


def _customer_terms(lists: list[list[Action]]) -> dict[str, bool]:
    values, counts, uneven = defaultdict(set), Counter[str](), set()
    several = [actions for actions in lists if len(actions) > 1]
    for actions in several:
        each = [set(action.terms) for action in actions]
        common, found = set.intersection(*each), set.union(*each)
        for term in found:
            values[term.name].add(term.value)
            uneven |= set() if term in common else {term.name, _namespace(term)}
        counts.update({term.name for term in found})
        counts.update({_namespace(term) for term in found})
    constant = {name for name in values if len(values[name]) == 1 and counts[name] == len(several)}
    return {name: name not in uneven and name not in constant for name in counts}


def as_records(events: Iterable[Event], source: str, reading: Reading) -> Iterator[ParsedRow]:
    first = list(islice(events := iter(events), _FIRST_EVENTS))
    if reading.naming is None:
        reading.naming = _settle(first, source, reading)
    for event in chain(first, events):
        try:
            if not (event.record.fault or event.record.skipped):
                reading.page = "page" if "page" in event.record.cells else reading.page
                if reading.naming.counts_misses:
                    event.record.cells["click"] = f"{_reward(event) >= 0:d}"
                _add_actions(event, reading.naming)
                _add_features(event, reading)
        except Malformed as error:
            event.record.fault = str(error)
        yield event.record


def _settle(events: list[Event], source: str, reading: Reading) -> Naming:
    naming = Naming.of(events)
    naming.action_columns = _action_columns(events, naming)
    if naming.by_place:
        reading.findings.notes.append(
            f"The actions in {source} have no ids, so each event's are numbered in a random order, "
            "and told apart by their features."
        )
    if len(naming.action_columns) == _COMMONEST:
        reading.findings.notes.append(
            f"Of the actions' features, the {_COMMONEST} commonest were read."
        )
    rewards = {_reward(x) for x in events if "reward" in x.record.cells}
    if rewards == {0, -1}:
        naming.counts_misses = True
        reading.findings.notes.append(f"{source} has costs of 0 and 1, so a 0 is a click.")
    counts = Counter(name for event in events for name in _columns(event, naming))
    if len(counts) > size_limits.COLUMNS - 10:
        naming.columns = {name for name, _ in counts.most_common(_COMMONEST)}
        _close(naming, f"the {_COMMONEST} commonest", reading)
    return naming


def _reward(event: Event) -> float:
    return float(event.record.cells["reward"] or 0)


def _close(naming: Naming, which: str, reading: Reading) -> None:
    naming.closed = True
    if reading.options.features is None:
        reading.findings.add(
            "too_many_features",
            f"The events have more than {size_limits.COLUMNS - 10:,} different features, so only "
            f"{which} were read. Name those that matter with --features.",
        )


def _add_actions(event: Event, naming: Naming) -> None:
    """An action that is listed twice has both chances."""
    if not event.actions:
        return
    names, cells = naming.names_of(event.actions), event.record.cells
    cells["resource"] = names[event.chosen]
    cells["eligible"] = json.dumps(list(dict.fromkeys(names)), ensure_ascii=False)
    if naming.action_columns:
        cells[ACTIONS] = _action_cell(
            dict(zip(names, event.actions, strict=True)), names[event.chosen], naming
        )
    if len(set(names)) == len(names):
        return
    pairs = list(zip(names, event.actions, strict=True))
    if len({(name, naming.look_of(action)) for name, action in pairs}) > len(set(names)):
        raise Malformed("two different actions have the same tag, which names them in this log.")
    if len(copies := [each.probability for name, each in pairs if name == cells["resource"]]) > 1:
        if not all(each and NUMBER.fullmatch(each) for each in copies):
            raise Malformed(
                "the logged action is listed twice, with the same tag or features, and only one of "
                "its probabilities is given. List it once."
            )
        cells["propensity"] = f"{min(sum(float(each or 0) for each in copies), 1.0):.16e}"


def _action_columns(events: list[Event], naming: Naming) -> dict[str, str]:
    """The commonest features in which the actions differ, but for those that spell a name."""
    values, owners, counts = defaultdict(set), defaultdict(set), Counter[str]()
    actions = [action for event in events for action in event.actions]
    for action in actions:
        name = action.tag if naming.by_tag and action.tag else naming.look_of(action)
        for column, value in naming.values_of(action).items():
            values[column].add(value)
            owners[column].add(name)
            counts[column] += 1
    kinds: dict[str, str] = {}
    for column, count in counts.most_common():
        is_text = any(isinstance(value, str) for value in values[column])
        varies = len(values[column]) > 1 or count < len(actions)
        is_name = len(owners[column]) == len(values[column]) and (
            is_text or len(owners[column]) == 1
        )
        if varies and not is_name and len(kinds) < _COMMONEST:
            kinds[column] = "text" if is_text else "number"
    return kinds


def _action_cell(actions: dict[str, Action], chosen: str, naming: Naming) -> str:
    rows = []
    for name, action in actions.items():
        values, row = naming.values_of(action), list[Any]([name, name == chosen])
        for column, kind in naming.action_columns.items():
            value = values.get(column)
            if kind == "text":
                row.append(None if value is None else _as_cell(value))
            else:
                row.append(None if isinstance(value, str) else value or 0.0)
        rows.append(row)
    return json.dumps(rows, ensure_ascii=False)


def _columns(event: Event, naming: Naming) -> dict[str, str]:
    own = event.actions[event.chosen].terms if event.actions else ()
    values = _merged(chain(event.shared, filter(naming.is_customers, own)))
    return {name: _as_cell(value) for name, value in values.items()}


def _merged(terms: Iterable[Term]) -> dict[str, float | str]:
    """Numbers with one name add up, and categories with one name are joined."""
    numbers: dict[str, float] = defaultdict(float)
    categories = defaultdict(list)
    for name, value, _ in terms:
        if isinstance(value, str):
            categories[name].append(value)
        else:
            numbers[name] += value
    return {**numbers, **{name: " ".join(sorted(values)) for name, values in categories.items()}}


def _as_cell(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.0f}" if value.is_integer() else repr(value)


def _add_features(event: Event, reading: Reading) -> None:
    naming, paged = reading.naming, "page" in event.record.cells
    for name, value in _columns(event, naming).items():
        if name not in naming.columns and not naming.closed:
            naming.columns.add(name)
            if len(naming.columns) >= size_limits.COLUMNS - 10:
                _close(naming, "the first of them", reading)
        if name in naming.columns or key(name) in reading.named:
            # A feature called "time" or "action" must not be taken for that role.
            taken = key(name) in reading.expected or (paged and key(name) in ("page", "position"))
            event.record.cells[f"feature.{name}" if taken else name] = value


def set_label(record: ParsedRow, cost: str, probability: str) -> None:
    if not NUMBER.fullmatch(cost):
        raise Malformed(f"{BAD_COST} {shown(cost)}. It must be a number.")
    # With an exponent, no point can be taken for a thousands separator.
    reward = 0.0 - float(cost)
    record.cells["reward"] = f"{reward:.0f}" if reward.is_integer() else f"{reward:.16e}"
    record.cells["propensity"] = probability


def label_parts(labels: list[str]) -> list[str]:
    """The action, cost and probability of an event's one label."""
    if len(labels) > 1:
        raise Malformed("the event has more than one label. Only the logged action may have one.")
    if labels[0].count(":") != 2:
        raise Malformed(f"the label is {shown(labels[0])}. It must be action:cost:probability.")
    return labels[0].split(":")


def action_number(word: str) -> str:
    action = word.partition(":")[0]
    if not re.fullmatch(r"0*[1-9][0-9]*", action):
        raise Malformed(f"the action is {shown(action)}. In --cb, actions are numbered from 1.")
    return action.lstrip("0")
