"""A run's numbers, from which a server opens without going through its whole journal.

A snapshot is only a short cut. One that is damaged, or from other code or another policy, is passed
over. A policy that is the user's own class has none, since what it keeps cannot be known.
"""

import hashlib
import io
import json
from collections import Counter
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import ulwe
from replay.policies.rules import RuleSet
from replay.serving.account import Sums
from replay.serving.journal import Journal
from replay.serving.one_by_one import OneByOne
from replay.serving.run import Run, Waiting
from replay.serving.unsettled import Open
from ulwe.runtime.bridge import is_compiled
from ulwe.runtime.compiled import CompiledPolicy
from ulwe.runtime.snapshot import restore, snapshot_of

_NUMBERS = ("decisions", "outcomes", "time", "recent", "clicks", "closed")
_RUN, _LATE = "(run)", "(late clicks)"


def take_snapshot(run: Run, journal: Journal) -> None:
    if (key := _key(run.policy)) is None:
        return
    own = {name: getattr(run, name) for name in _NUMBERS}
    own["first_waiting"] = next(iter(run.waiting), run.decisions)
    own["sums"] = [(place, asdict(sums)) for place, sums in run.account.sums.items()]
    own["unsettled"] = [(k, x.time, x.expected, x.told, x.click) for k, x in run.unsettled.items()]
    own["unseen"] = {name: list(counts.items()) for name, counts in run.unseen.counts.items()}
    compiled = _compiled(run.policy)
    arrays: dict[str, Any] = snapshot_of(compiled) if compiled else {}
    if late := run.account.late:
        own["quarter"], arrays[_LATE] = late.quarter, late.sums
    arrays[_RUN] = np.array(json.dumps(own))
    np.savez_compressed(file := io.BytesIO(), **arrays)
    journal.write_snapshot(key, file.getvalue(), hashlib.sha256(file.getvalue()).hexdigest())


def resume_from_snapshot(run: Run, journal: Journal) -> None:
    """Bring a fresh run to where the journal's snapshot was taken, if it has one that fits."""
    key = _key(run.policy)
    found = None if key is None else journal.snapshot(key)
    if found is None or hashlib.sha256(found[0]).hexdigest() != found[1]:
        return
    with np.load(io.BytesIO(found[0])) as arrays:
        own = json.loads(str(arrays[_RUN]))
        if compiled := _compiled(run.policy):
            restore(compiled, arrays)
        if late := run.account.late:
            late.quarter, late.sums = own["quarter"], arrays[_LATE]
    for name in _NUMBERS:
        setattr(run, name, own[name])
    run.account.sums.update({tuple(place): Sums(**sums) for place, sums in own["sums"]})
    run.unsettled.update((number, Open(*rest)) for number, *rest in own["unsettled"])
    run.unseen.counts = {name: Counter(dict(pairs)) for name, pairs in own["unseen"].items()}
    offers = journal.waiting(own["first_waiting"], run.decisions, run.outcomes)
    for number, time, resource, rate in offers:
        run.waiting[number] = Waiting(time, run.sale(number, time, resource, rate), None)


def _compiled(policy: Any) -> CompiledPolicy | None:
    return policy.inner if isinstance(policy, OneByOne) else policy if is_compiled(policy) else None


def _key(policy: Any) -> str | None:
    """What a snapshot must have been taken of."""
    if isinstance(policy, OneByOne):
        return f"{_code()} {policy.description}"
    bundled = is_compiled(policy) and type(policy).__module__.startswith("ulwe.")
    return f"{_code()} {policy!r}" if bundled or isinstance(policy, RuleSet) else None


@cache
def _code() -> str:
    folders = Path(ulwe.__file__).parent, Path(__file__).parent
    files = sorted(file for folder in folders for file in folder.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
