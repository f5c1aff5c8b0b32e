"""The budgets and the default for a loaded log."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from replay.logs.budgets.budget_table import read_budgets
from replay.logs.budgets.terms import Budgets, Offering, find_default
from replay.logs.store.log import Log
from replay.logs.store.workspace import OpenQuestions
from replay.utils.errors import InputError
from replay.utils.findings import asking, found
from replay.utils.phrases import shown


def terms_for(log: Log, budgets: Any, default: str | None) -> Budgets:
    fallback = find_default(default, log.resources)
    offers = Offering(log.catalogue, fallback, log.has_rewards, log.outcomes)
    terms = read_budgets(
        budgets, offers, scheduled=bool({"schedule", "eligible", "request"} & set(log.mapping))
    )
    if default is None and fallback is not None:
        note = f"{shown(fallback)} is the default: a customer who is offered nothing else gets it."
        terms = replace(terms, notes=(*terms.notes, found("default_none", note).message))
    return terms.for_share(log.share_kept)


@contextmanager
def asking_about_budgets_too(budgets: Any, default: str | None) -> Iterator[None]:
    """Where loading leaves questions open, the same message has those on the budgets."""
    try:
        yield
    except OpenQuestions as questions:
        if questions.log is not None:
            try:
                terms_for(questions.log, budgets, default)
            except InputError as error:
                raise asking([str(questions), str(error)]) from None
        raise
