"""One serving process, under whichever ``replay`` is on the path. ``benchmarks.serving`` runs it.

``serve`` prints each call's seconds on the first pass through the customers, goes on to the number
of decisions that is given, and ends as in a crash. ``sync`` makes only the first few, and waits for
the disk at each write, as it would take to lose none in a power cut. ``open`` prints the seconds
that going on takes.
"""

import json
import os
import sys
import time
from itertools import cycle, islice

import numpy as np
import polars as pl

import replay

SYNCED_DECISIONS = 10_000


def serve(decisions: int, reading: dict[str, object], synced: bool) -> None:
    theta = replay.fit_theta("log.parquet", history=1, **reading)
    customers = pl.read_parquet("log.parquet")[theta.features].unique(maintain_order=True)
    budgets = [{"resource": name, "capacity": decisions // 40} for name in theta.resources]
    server = replay.Server("ulwe", theta, budgets, horizon=decisions, journal="campaign.db")
    if synced:
        server._journal._run("PRAGMA synchronous = FULL")
        decisions = min(decisions, SYNCED_DECISIONS)
    luck, seconds = np.random.default_rng(0).random(decisions), []
    first_pass = customers.to_dicts()
    for customer, die in zip(islice(cycle(first_pass), decisions), luck, strict=True):
        started = time.perf_counter()
        decision = server.choose(customer)
        chosen = time.perf_counter()
        server.learn(decision.id, bool(decision.resource and die < 0.1))
        seconds.append((chosen - started, time.perf_counter() - chosen))
    print(json.dumps(seconds[1 : len(first_pass)]), flush=True)
    os._exit(0)


def go_on() -> None:
    started = time.perf_counter()
    server = replay.Server.open("campaign.db")
    print(time.perf_counter() - started, server.left)


if __name__ == "__main__":
    if sys.argv[1] == "open":
        go_on()
    else:
        serve(int(sys.argv[2]), json.loads(sys.argv[3]), synced=sys.argv[1] == "sync")
