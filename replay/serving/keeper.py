"""Keeping a server's run and its journal in step, across threads, crashes and changes."""

import os
import threading
import time as clock
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

from replay.logs.budgets.terms import Budgets
from replay.serving.calls import require_no_limits
from replay.serving.campaign import Campaign
from replay.serving.events import Choice, Outcome
from replay.serving.items import Items
from replay.serving.journal import Journal
from replay.serving.run import Run
from replay.serving.served_policy import ServedPolicy
from replay.serving.snapshots import resume_from_snapshot, take_snapshot
from replay.serving.state_file import read_state, write_state
from replay.serving.stored_setup import Setup, journal_setup
from replay.utils.errors import InputError
from replay.utils.files import PathLike

_READ_AT_ONCE = 20_000
# A decision that never comes. New prices start there until the run that has them takes over.
_NEVER = 2**62
# A snapshot is taken after so many calls, but may use only this share of the time.
_SNAPSHOT_CALLS, _SNAPSHOT_SHARE = 5_000, 0.02


class Turns:
    """Who may use a server: one thread at a time, in the process that made it. A ``with`` block is
    a turn. One thread may take turns within turns.

    Attributes:
        interrupted: Whether a turn was cut short, as by Ctrl-C, which can come between writing an
            event and booking it. It stays so until the server clears it.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._owner = os.getpid()
        self.interrupted = False

    def require_owner(self) -> None:
        """Call it before any lock is taken: a forked child may find that lock held for ever."""
        if os.getpid() != self._owner:
            raise InputError(
                "This server was made in another process, and a copy would spend its limits again. "
                "Make or open it after the fork, in the one process that uses it."
            )

    def __enter__(self) -> None:
        self.require_owner()
        self._lock.acquire()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None and not issubclass(kind, Exception):
            self.interrupted = True
        self._lock.release()


class Keeper:
    """A thread takes one of the ``turns``, and asks for the run with ``ready``."""

    def __init__(self, policy: ServedPolicy, campaign: Campaign, journal: Journal):
        self.journal = journal
        self.turns = Turns()
        self._policy = policy
        self._changing = threading.Lock()
        self._run = self._new_run(campaign)
        self._calls, self._next_snapshot = 0, 0.0

    @classmethod
    def begun(
        cls,
        policy: ServedPolicy,
        campaign: Campaign,
        path: PathLike | None,
        events: Iterable[Choice | Outcome] = (),
    ) -> "Keeper":
        """In a new journal, which is left empty if anything fails."""
        if path is None:
            require_no_limits(campaign.budgets, "Pass")
        journal = Journal(path, exists=False)
        try:
            keeper = cls(policy, campaign, journal)
            with journal.creating():
                journal.write_setup(keeper._setup(campaign), bool(campaign.budgets.caps))
                for event in events:
                    journal.add(keeper._run.relive(event))
            take_snapshot(keeper._run, journal)
        except BaseException:
            journal.close()
            raise
        return keeper

    @classmethod
    def opened(cls, path: PathLike, policy: Any) -> "Keeper":
        journal = Journal(path, exists=True)
        with _undoing(journal, path):
            setup = journal_setup(journal.setup(), path)
            served = ServedPolicy.stored_in(setup, policy, path)
            keeper = cls(served, setup.campaign, journal)
            keeper._catch_up()
            if not setup.has_policy(served.stored):
                keeper._write_setup(keeper.campaign)
        return keeper

    @classmethod
    def loaded(cls, path: PathLike, policy: Any, journal: PathLike | None) -> "Keeper":
        with _undoing(None, path):
            setup, events = read_state(path)
            served = ServedPolicy.stored_in(setup, policy, path)
            return cls.begun(served, setup.campaign, journal, events)

    @property
    def campaign(self) -> Campaign:
        return self._run.campaign

    def view(self, values: dict[str, Any]) -> Any:
        """Θ's view of a customer. It needs no turn."""
        return self._run.view(values)

    def ready(self) -> Run:
        """Call it at the start of a turn. The run that it returns agrees with the journal."""
        if not self.journal.close.alive:
            raise InputError("This server is closed. Go on from its journal with Server.open.")
        if self.turns.interrupted:
            self._run = self._new_run(self.campaign)
            self._catch_up()
        return self._run

    def count_call(self) -> None:
        self._calls += 1
        if self._calls >= _SNAPSHOT_CALLS and (started := clock.monotonic()) >= self._next_snapshot:
            self._calls = 0
            # The call has been recorded, and the journal is whole without a snapshot.
            with suppress(InputError):
                take_snapshot(self._run, self.journal)
            self._next_snapshot = started + (clock.monotonic() - started) / _SNAPSHOT_SHARE

    @contextmanager
    def changing(self) -> Iterator[Campaign]:
        """One thread at a time may work out a change to this campaign, and make it."""
        with self._changing:
            yield self.campaign

    def change(self, budgets: Budgets, items: Items) -> None:
        """A new run goes through the journal, while the old one serves at the old prices."""
        if not self.journal.is_given:
            require_no_limits(budgets, "Save this server, and give Server.load")
        with self.turns if self._policy.is_shared else nullcontext():
            new = self._new_run(self.campaign.under(budgets, items, _NEVER))
            while True:
                with self.turns:
                    if self._changed_over(new, self.ready()):
                        return
                    events = self.journal.events(new.decisions, new.outcomes)
                for event in events:
                    new.relive(event)

    def save(self, path: PathLike) -> None:
        with self._changing:
            with self.turns:
                run = self.ready()
                decisions, outcomes = run.decisions, run.outcomes
            write_state(path, self._setup(run.campaign), self.read(decisions, outcomes))

    def read(self, decisions: int, outcomes: int) -> Iterator[tuple[list[Choice], list[Outcome]]]:
        """The first so many of each, in parts. Other threads are served in between."""
        for start in range(0, max(decisions, 1), _READ_AT_ONCE):
            stop = min(start + _READ_AT_ONCE, decisions)
            with self.turns:
                self.ready()
                choices = self.journal.choices(start, stop)
                told = self.journal.outcomes_of(start, stop)
            yield choices, [each for each in told if each.number < outcomes]

    def close(self) -> None:
        with self.turns:
            try:
                if self.journal.close.alive:
                    take_snapshot(self._run, self.journal)
            finally:
                self.journal.close()

    def _new_run(self, campaign: Campaign) -> Run:
        look_up = partial(_look_up, self.journal, self.turns)
        return Run(self._policy.started(campaign), campaign, look_up)

    def _setup(self, campaign: Campaign) -> dict[str, Any]:
        return Setup(campaign, self._policy.stored).to_dict()

    def _write_setup(self, campaign: Campaign) -> None:
        with self.journal.together():
            self.journal.write_setup(self._setup(campaign), bool(campaign.budgets.caps))

    def _catch_up(self) -> None:
        """Bring a fresh run up to the journal's end."""
        resume_from_snapshot(self._run, self.journal)
        self._calls += self._relive_the_rest(self._run)
        self.turns.interrupted = False

    def _relive_the_rest(self, run: Run) -> int:
        count = 0
        while events := self.journal.events(run.decisions, run.outcomes):
            for event in events:
                run.relive(event)
            count += len(events)
        return count

    def _changed_over(self, new: Run, old: Run) -> bool:
        """Put the ``new`` run in the place of the ``old``, if it has nearly caught up."""
        if old.decisions + old.outcomes - new.decisions - new.outcomes > _SNAPSHOT_CALLS:
            return False
        self._relive_the_rest(new)
        new.campaign = old.campaign.under(new.campaign.budgets, new.campaign.items, new.decisions)
        self._write_setup(new.campaign)
        self._run, self._calls = new, _SNAPSHOT_CALLS
        self.count_call()
        return True


def _look_up(journal: Journal, turns: Turns, number: int) -> Choice:
    with turns:
        return journal.choices(number, number + 1)[0]


@contextmanager
def _undoing(journal: Journal | None, path: PathLike) -> Iterator[None]:
    """If the file's content does not fit together, say so, and let go of the ``journal``."""
    try:
        yield
    except BaseException as error:
        if journal is not None:
            journal.close()
        if isinstance(error, InputError) or not isinstance(
            error, LookupError | TypeError | ValueError
        ):
            raise
        raise InputError(
            f"{path} cannot be gone through again ({type(error).__name__}). It is damaged, or "
            "the policy is not the one that it was written with."
        ) from error
