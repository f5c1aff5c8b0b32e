"""Migrating what an earlier release's server stored, where a field's default is not enough."""

import warnings
from collections.abc import Iterable

import numpy as np

from replay.serving.campaign import Campaign
from replay.serving.customers import from_journal
from replay.serving.events import Choice, Outcome
from replay.serving.run import Run
from replay.utils.files import PathLike
from replay.utils.specs import parse_spec
from ulwe.policies import Uniform


def required_columns(columns: Iterable[str], version: int) -> set[str]:
    """An earlier state lacks some of the ``columns``, which then take their defaults."""
    return {1: set(), 2: set(columns) - {"others"}}.get(version, set(columns))


def migrated_events(
    events: list[Choice | Outcome], campaign: Campaign, version: int
) -> list[Choice | Outcome]:
    """A state of format 1 did not keep which resources a limit held back from each decision. That
    follows from the offers and outcomes before it, whatever the policy."""
    if version != 1:
        return events
    policy = Uniform()
    policy.start(campaign.problem, np.random.default_rng(0))
    choices: list[Choice] = []
    run = Run(policy, campaign, choices.__getitem__)
    completed = []
    for event in events:
        if isinstance(event, Choice):
            values = from_journal(event.features)
            held_back = run.ask(event, values, run.view(values), ()).ran_out or ()
            event = event._replace(ran_out=[k for k in held_back if k != event.resource] or None)
        event = run.relive(event)
        if isinstance(event, Choice):
            choices.append(event)
        completed.append(event)
    return completed


def migrated_policy(text: str, path: PathLike) -> str:
    """The calibrated rules are gone, so a server that had them goes on under the tracking rules."""
    if text.partition(":")[0].strip() not in ("ulwe", "lp", "adv"):
        return text
    name, parameters = parse_spec(text)
    if parameters.get("rules") != "calibrated":
        return text
    settings = (f"{key}={value}" for key, value in (parameters | {"rules": "tracking"}).items())
    successor = f"{name}:{','.join(settings)}"
    warnings.warn(
        f"{path} was saved with {text}, and this version has no calibrated rules. The server goes "
        f"on with {successor}, which is shown all its decisions. To choose another, pass policy=.",
        stacklevel=5,
    )
    return successor
