"""Made servers.zip: two servers' states, and what the release did after it had loaded each.

It ran once, on the release, in a folder that held log.csv, budgets.csv and theta.json.
"""

import json
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl

import replay

# The state is saved late on the second day, and the calls that follow pass midnight.
HISTORY, SAVED_AFTER, FURTHER = 1_600, 700, 200
# An outcome comes up to this many arrivals late. `wait` is 25 arrivals, so some come too late.
LATEST = 30


class Traffic:
    """Customers whose outcomes come late and out of order. Half the misses are never reported."""

    def __init__(self):
        self.rng, self.due = np.random.default_rng(0), {}

    def serve(self, server, customers):
        """The calls that were made, each `choose` with its decision."""
        calls = []
        for customer in customers.to_dicts():
            given = {
                "features": {name: customer[name] for name in ("device", "visitor")},
                "eligible": ["gift", "mail", "none"] if self.rng.random() < 0.1 else None,
                "user": customer["user_id"],
                "time": customer["time"],
            }
            decision = server.choose(**given)
            fields = {name: getattr(decision, name) for name in ("id", "resource", "propensity")}
            calls.append(
                {"choose": given | {"time": given["time"].isoformat()}, "decision": fields}
            )
            self.draw_outcome(decision)
            for outcome in self.due.pop(decision.id, []):
                server.learn(**outcome)
                calls.append({"learn": outcome})
        return calls

    def draw_outcome(self, decision):
        click = self.rng.random() < (0.1 if decision.resource == "none" else 0.35)
        if click or self.rng.random() < 0.5:
            reward = round(self.rng.uniform(5, 40), 2) if click else 0.0
            step = decision.id + int(self.rng.integers(LATEST + 1))
            outcome = {"id": decision.id, "click": click, "reward": reward}
            self.due.setdefault(step, []).append(outcome)


def record(policy, window, folder):
    folder.mkdir(parents=True)
    server = replay.Server(
        policy,
        "theta.json",
        "budgets.csv",
        horizon=len(window),
        default="none",
        explore=0.1,
        wait="1h",
        duration=timedelta(days=4),
        start=window["time"][0],
        timezone="Europe/Paris",
        seed=3,
    )
    traffic = Traffic()
    traffic.serve(server, window.head(SAVED_AFTER))
    server.save(folder / "server.state")

    server, saved_at = replay.Server.load(folder / "server.state"), window["time"][SAVED_AFTER - 1]
    then = {"saved_at": saved_at.isoformat(), "left_at_load": server.left}
    server.log(time=saved_at).write_parquet(folder / "log-at-load.parquet")
    then["calls"] = traffic.serve(server, window.slice(SAVED_AFTER, FURTHER))
    then["left_at_end"] = server.left
    server.log().write_parquet(folder / "log-at-end.parquet")
    (folder / "next.json").write_text(json.dumps(then, indent=1) + "\n", "utf-8")


def main():
    window = pl.read_csv("log.csv", try_parse_dates=True).slice(HISTORY)
    report = replay.evaluate(
        "log.csv",
        "tree",
        budgets="budgets.csv",
        default="none",
        history=0.4,
        timezone="Europe/Paris",
        replicates=2,
        jobs=1,
    )
    record("ulwe", window, Path("servers", "ulwe"))
    record(report.policies[0], window, Path("servers", "tree"))


if __name__ == "__main__":
    main()
