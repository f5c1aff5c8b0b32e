"""Vowpal Wabbit's events with several slots, as a row for each slot of one page.

In a conditional bandit (``--ccb_explore_adf``), a slot's probabilities are for the actions that the
earlier slots left. A slot is credited by itself, so its propensity is the logged one times the
chance that each earlier slot had of passing the action over. For an even choice among n that is 1 /
n.
"""

import math
import random
from collections.abc import Sequence
from typing import NamedTuple

from replay.logs.formats.chunks import ParsedRow
from replay.logs.formats.jsonl import Malformed
from replay.logs.formats.vowpal import NUMBER, Action, Event, Term, set_label

SLATE = (
    "it is a slate, which has one cost for all of its slots. Each slot needs its own outcome and "
    "probability, as in a conditional bandit."
)
# Probabilities that add up to this much leave none for an action that is not listed.
_WHOLE = 0.999


class Slot(NamedTuple):
    """The ``chances`` are by action, from 0, with the chosen one first. ``included`` is None if the
    slot may show any action."""

    cost: str
    chances: dict[int, float]
    included: list[int] | None
    terms: list[Term]


def chances_of(actions: Sequence[object], probabilities: Sequence[object]) -> dict[int, float]:
    if not actions or len(actions) != len(probabilities):
        raise Malformed("a slot lacks its action or its probability. Each slot needs its own.")
    if not all(NUMBER.fullmatch(str(each)) for each in probabilities):
        raise Malformed("a slot's probability is not a number.")
    return dict(zip(indices_of(actions), map(float, map(str, probabilities)), strict=True))


def indices_of(actions: Sequence[object]) -> list[int]:
    if not all(str(each).isascii() and str(each).isdigit() for each in actions):
        raise Malformed("a slot names an action by something other than its number, from 0.")
    return [int(str(each)) for each in actions]


def conditional_page(event: Event, slots: list[Slot], page: str) -> list[Event]:
    """``event`` has what the slots share."""
    events = []
    for number, slot in enumerate(slots):
        chosen = next(iter(slot.chances))
        offered = sorted({chosen, *(slot.included or range(len(event.actions)))})
        if offered[-1] >= len(event.actions):
            raise Malformed(f"slot {number + 1} names an action that the event does not have.")
        passed_over = math.prod(1 - _chance_in(each, chosen) for each in slots[:number])
        record = ParsedRow(event.record.line, event.record.cells | {"page": page})
        record.cells["position"] = str(number + 1)
        set_label(record, slot.cost, f"{slot.chances[chosen] * passed_over:.16e}")
        actions = [event.actions[index] for index in offered]
        events.append(Event(record, event.shared + slot.terms, actions, offered.index(chosen)))
    return events


def _chance_in(slot: Slot, action: int) -> float:
    excluded = slot.included is not None and action not in slot.included
    if action not in slot.chances and not excluded and sum(slot.chances.values()) < _WHOLE:
        raise Malformed(
            "a later slot's probability depends on the earlier slots' choices, and those do not "
            "give every action's. So its own is unknown. Log all the probabilities of each slot."
        )
    return slot.chances.get(action, 0.0)


def labelled_page(
    line: int,
    shared: list[Term],
    actions: list[Action],
    labels: list[tuple[int, str, str]],
    page: str,
) -> list[Event]:
    """Several actions have a label: its index, cost and probability. The lines' order says nothing
    of the slots, so the labels are dealt to them."""
    events = []
    for chosen, cost, probability in random.Random(line).sample(labels, len(labels)):
        set_label(record := ParsedRow(line, {"page": page}), cost, probability)
        events.append(Event(record, shared, actions, chosen))
    return events
