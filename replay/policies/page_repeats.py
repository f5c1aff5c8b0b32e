"""A rule does not know what is on a page already, so it may name one resource for several slots."""

import numpy as np

from replay.logs.store.stream import Rows
from replay.utils.errors import Notice
from replay.utils.findings import found
from ulwe import Problem

SAMPLED_SLOTS = 10_000
_WORTH_SAYING = 0.01


def empty_slots(
    name: str, choices: np.ndarray, log: Rows, start: int, problem: Problem
) -> list[Notice]:
    """The warning for a policy that loses slots in that way. ``choices`` are for the ``log``'s rows
    from ``start`` on, up to ``SAMPLED_SLOTS`` at least: an index or -1, or else probabilities."""
    if not any(cap.per == "page" for cap in problem.caps):
        return []
    slot, default = (
        next(log.batches(start, log.rows, (), SAMPLED_SLOTS)).slot,
        problem.default_index,
    )
    assert slot is not None
    shares = choices[: len(slot)]
    lost = (_share_repeated if shares.ndim == 1 else _share_lost)(shares, slot, default)
    if lost <= _WORTH_SAYING:
        return []
    message = (
        f"In about {lost:.0%} of the slots, {name} names only what is on the page already. Those "
        f"slots {'stay empty' if default < 0 else 'get the default'}, and its figures are for such "
        "pages. Have a rule go by the position, or give scores, which fill a slot with the next "
        "best."
    )
    return [found("empty_slots", message)]


def _share_repeated(choices: np.ndarray, slot: np.ndarray, default: int) -> float:
    offers = np.column_stack([np.cumsum(slot == 0), choices])[(choices >= 0) & (choices != default)]
    return (len(offers) - len(np.unique(offers, axis=0))) / len(slot)


def _share_lost(shares: np.ndarray, slot: np.ndarray, default: int) -> float:
    """From one filling of the pages, all their first slots at once and so on. Limits aside."""
    rng, page = np.random.default_rng(0), np.cumsum(slot == 0)
    shown, lost = np.zeros((page[-1] + 1, shares.shape[1]), bool), 0.0
    offers = np.arange(shares.shape[1]) != default
    for place in np.unique(slot):
        rows = np.flatnonzero(slot == place)
        wanted, possible = shares[rows], shares[rows] * ~shown[page[rows]]
        # As in a replay, the others take up the share of what is on the page.
        possible *= (wanted.sum(axis=1) / possible.sum(axis=1).clip(1e-300))[:, None]
        lost += (wanted - possible)[:, offers].sum()
        passed = possible.cumsum(axis=1) > rng.random((len(rows), 1))
        filled = passed[:, -1] & offers[drawn := passed.argmax(axis=1)]
        shown[page[rows][filled], drawn[filled]] = True
    return lost / len(slot)
