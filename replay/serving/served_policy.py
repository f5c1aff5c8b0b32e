"""The policy that a server was given, and what a file may keep of it."""

from typing import Any

import numpy as np

from replay.policies.resolve import Entry, entries_of
from replay.policies.rules import RuleSet
from replay.report.policy_results import PolicyResult
from replay.serving.campaign import Campaign
from replay.serving.one_by_one import OneByOne
from replay.serving.released import migrated_policy
from replay.serving.stored_setup import Setup
from replay.utils.errors import InputError
from replay.utils.files import PathLike


class ServedPolicy:
    """``stored`` has its text or its rules. Code is never kept."""

    def __init__(self, policy: Any):
        policy = policy._policy or policy.name if isinstance(policy, PolicyResult) else policy
        (entry,) = entries_of([policy])
        self._named = entry.resolve()
        self.stored = policy if isinstance(policy, str | RuleSet) else None

    @classmethod
    def stored_in(cls, setup: Setup, given: Any, path: PathLike) -> "ServedPolicy":
        """The ``given`` policy, or else the file's own."""
        if given is not None:
            return cls(given)
        if isinstance(setup.policy, RuleSet):
            return cls(setup.policy)
        if setup.policy is None or not Entry("", setup.policy).is_self_contained:
            raise InputError(f"{path} was saved with a policy of your own. Pass it as policy=.")
        return cls(migrated_policy(setup.policy, path))

    def started(self, campaign: Campaign) -> Any:
        """A fresh policy with the three methods."""
        named, problem = self._named, campaign.problem
        if campaign.items.catalogue.is_vast:
            named.require_catalogues(len(campaign.resources))
        if named.precomputed is not None:
            policy: Any = OneByOne(named.precomputed, campaign)
        elif named.make is None or named.depth is not None:
            raise InputError(
                f"Policy {named.name} needs a log, so it cannot be served. For a tree, evaluate "
                'it and pass its result, such as report["tree"].'
            )
        else:
            policy = named.make()
        try:
            policy.start(problem, np.random.default_rng(campaign.seed))
        except ValueError as error:
            raise InputError(f"Policy {named.name} failed at its start: {error}") from error
        return policy

    @property
    def is_shared(self) -> bool:
        """Whether it cannot be copied, so that starting it again ends the run that it is in."""
        return not self._named.portable
