"""Vowpal Wabbit's text formats: ``--cb``, ``--cb_adf`` and ``--ccb_explore_adf``."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, count, groupby, islice

from replay.logs import size_limits
from replay.logs.formats.chunks import ParsedRow
from replay.logs.formats.decoding import lines
from replay.logs.formats.jsonl import Malformed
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
from replay.logs.formats.vowpal_slots import (
    SLATE,
    Slot,
    chances_of,
    conditional_page,
    indices_of,
    labelled_page,
)
from replay.utils.errors import InputError
from replay.utils.phrases import shown

_LABELLED = re.compile(r"([^\t|,;]*\t)?(\d+\s+)*[^\s|:,;]+:[-+.\deE]+:[-+.\deE]+\s[^|]*\|")
_SHARED = re.compile(r"shared(\s[^|]*)?\|")
_SLOTTED = re.compile(r"(ccb|slates)\s+(shared|action|slot)\b")
_FIRST_LINES = 2_000
_WORD = re.compile(r"[^ \t]+")


def text_format(head: str) -> str | None:
    """Which of the two text formats a file's first block is in, if either."""
    first = [line for _, line in islice(lines([head]), 5000)]
    start = next((line for line in first if line), "")
    if _SLOTTED.match(start) or _SHARED.match(start):
        return "vw-adf"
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


def read_cb(text: Iterable[str]) -> Iterator[Event]:
    """``action:cost:probability | features``. Further actions before the bar limit the choice."""
    numbered = (each for each in lines(text) if each[1])
    first = list(islice(numbered, _FIRST_LINES))
    proposed = int(_has_proposals([line for _, line in first]))
    for number, line in chain(first, numbered):
        event = Event(record := ParsedRow(number))
        try:
            words, _, event.shared = _split(line)
            if labels := [word for word in words if ":" in word]:
                action, *label = label_parts(labels)
                set_label(record, *label)
                words = words[proposed:]
                record.cells["resource"] = action_number(action)
                record.cells["eligible"] = "|".join(map(action_number, words)) if words[1:] else "*"
            else:
                record.skipped = UNLABELLED
        except Malformed as error:
            record.fault = str(error)
        yield event


def _has_proposals(first: list[str]) -> bool:
    """Whether each line starts with the action that another policy would take, as for ``--eval``.
    That is sometimes listed again, which the actions of a choice never are."""
    heads = [line.partition("|")[0].split() for line in first]
    heads = [words for words in heads if any(":" in word for word in words)]
    actions = [[word.partition(":")[0] for word in words] for words in heads]
    return all(words[0].isdigit() for words in heads) and any(x[0] in x[1:] for x in actions)


def read_adf(text: Iterable[str], source: str) -> Iterator[Event]:
    """Events of an optional ``shared`` line and a line per action, between blank lines."""
    for filled, group in groupby(lines(text), lambda numbered: bool(numbered[1])):
        if not filled:
            continue
        numbered = list(islice(group, size_limits.CANDIDATES + 2))
        event = Event(ParsedRow(numbered[0][0]))
        if len(numbered) > size_limits.CANDIDATES + 1:
            raise InputError(
                f"{source} line {numbered[0][0]:,}: an event has more than "
                f"{size_limits.CANDIDATES:,} actions, which is the limit. A blank line must end "
                "each event."
            )
        written, page = [line for _, line in numbered], f"{source} line {numbered[0][0]}"
        try:
            yield from (_ccb_events if _SLOTTED.match(written[0]) else _adf_events)(
                written, event, page
            )
        except Malformed as error:
            event.record.fault = str(error)
            yield event


def _adf_events(written: list[str], event: Event, page: str) -> list[Event]:
    event.shared = _split(written.pop(0))[2] if _SHARED.match(written[0]) else []
    if any(_SHARED.match(line) for line in written):
        raise Malformed("a shared line comes in mid-event. A blank line must end each event.")
    actions = [_split(line) for line in written]
    labels = [(i, word) for i, (words, _, _) in enumerate(actions) for word in words if ":" in word]
    if not labels:
        event.record.skipped = UNLABELLED
        return [event]
    event.actions = [Action(tag, terms, at) for at, (_, tag, terms) in enumerate(actions, 1)]
    if len({index for index, _ in labels}) == len(labels) > 1:
        slots = [(index, cost, p) for index, word in labels for _, cost, p in [label_parts([word])]]
        return labelled_page(event.record.line, event.shared, event.actions, slots, page)
    set_label(event.record, *label_parts([word for _, word in labels])[1:])
    event.chosen = labels[0][0]
    return [event]


def _ccb_events(written: list[str], event: Event, page: str) -> list[Event]:
    """``ccb slot action:cost:probability,action:probability,... included,... | features``."""
    slots = []
    for line in written:
        if not (start := _SLOTTED.match(line)):
            raise Malformed("a line does not start with ccb shared, ccb action or ccb slot.")
        if start[1] == "slates":
            raise Malformed(SLATE)
        words, tag, terms = _split(line[start.end() :])
        if start[2] == "shared":
            event.shared = terms
        elif start[2] == "action":
            event.actions.append(Action(tag, terms, len(event.actions) + 1))
        else:
            slots.append((words, terms))
    if not any(":" in word for words, _ in slots for word in words):
        event.record.skipped = UNLABELLED
        return [event]
    return conditional_page(event, [_ccb_slot(*each) for each in slots], page)


def _ccb_slot(words: list[str], terms: list[Term]) -> Slot:
    first, *others = next((word for word in words if ":" in word), "::").split(",")
    action, cost, probability = label_parts([first])
    pairs = (
        [(action, probability), *(each.partition(":")[::2] for each in others)] if action else []
    )
    chances = chances_of([each for each, _ in pairs], [each for _, each in pairs])
    listed = next((word for word in words if ":" not in word), None)
    included = None if listed is None else indices_of(listed.split(","))
    return Slot(cost, chances, included, terms)


def _split(line: str) -> tuple[list[str], str, list[Term]]:
    """A line's label words, tag and features. A tag touches the bar or starts with a quote."""
    head, bar, features = line.partition("|")
    if not bar:
        raise Malformed("a line has no | before its features. Is the file truncated?")
    before, _, after = head.partition("\t")
    words = _WORD.findall(after if ":" in after and ":" not in before else head)
    touches = bool(words) and not head[-1].isspace()
    if touches and words[-1].count(":") == 2 and not any(":" in word for word in words[:-1]):
        raise Malformed("the label touches the |, which makes it a tag. Put a space between them.")
    tagged = touches or (bool(words) and words[-1].startswith("'"))
    tag = words.pop().removeprefix("'") if tagged else ""
    return words, tag, list(_terms(features))


def _terms(features: str) -> Iterator[Term]:
    """``age:31`` is a number, ``city=paris`` and ``city:paris`` categories, and ``new`` is 1. A
    namespace's name touches its bar, and numbers without a name are counted from 0."""
    for section in features.split("|"):
        words, unnamed = _WORD.findall(section), count()
        space, _, scale = (words.pop(0) if section[:1].strip(" \t") else "").partition(":")
        if scale and not NUMBER.fullmatch(scale):
            raise Malformed(f"a namespace's scale is {shown(scale)}. It must be a number.")
        prefix = f"{space}." if space else ""
        for word in words:
            name, colon, value = word.partition(":")
            if not colon and "=" in word:
                name, _, value = word.partition("=")
            elif not colon or NUMBER.fullmatch(value) or value.lower() == "nan":
                size = 0.0 if value.lower() == "nan" else float(value or 1) * float(scale or 1)
                yield Term(prefix + (name or str(next(unnamed))), size, prefix + word)
                continue
            yield Term(prefix + name, value, prefix + word)
