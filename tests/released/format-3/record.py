"""Made every other file in this folder but program.py.

It ran once, on the release, in an empty folder. The log is given as a frame, since a workspace
keeps the absolute path of a file.
"""

import json
import multiprocessing
import os
import signal
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import polars as pl

import replay

SHOP = """\
description = "Pages of two slots, bought at auction, for customers who come back."
rows = 4000
history = 0.4
resources = ["coupon", "gift", "mail", "holdout"]
default = "holdout"
revenue = [1, 1, 1, 1]
budgets = "none"
slots = 2
costs = 0.05
visits = 6
days = 3
# One row for each device.
rates = [[0.40, 0.10, 0.15, 0.06], [0.10, 0.35, 0.15, 0.06]]

[types]
device = ["mobile", "desktop"]
"""
BUDGETS = """\
resource,revenue,offer_cost,click_cost,capacity,unit,period,per
coupon,3,0.02,0.5,60,clicks,day,
gift,3,0.1,0.2,600,impressions,,
mail,3,0.05,0,,,,
holdout,3,0,0,,,,
coupon|mail,,,,190,cost,,
gift,,,,2,impressions,day,user
"""
# A dearer coupon, and fewer gifts.
LATER_BUDGETS = BUDGETS.replace("coupon,3,0.02", "coupon,3,0.04").replace("600", "500")
# The server starts again, and later gets other budgets, after so many of its decisions.
DECISIONS, RESTARTED_AFTER, CHANGED_AFTER = 240, 80, 160
HISTORY = 1_600


def write_inputs():
    Path("shop.toml").write_text(SHOP, "utf-8")
    Path("budgets.csv").write_text(BUDGETS, "utf-8")
    Path("later-budgets.csv").write_text(LATER_BUDGETS, "utf-8")
    replay.simulate("shop.toml", seed=4, output="simulated.csv")
    log = pl.read_csv("simulated.csv", try_parse_dates=True)
    # With a number among the features, the types are groups and Θ's model is used.
    users = log["user_id"].to_numpy()
    ages = np.random.default_rng(0).integers(18, 60, users.max() + 1)[users]
    log = log.with_columns(age=ages + 15 * (log["device"] == "desktop").to_numpy())
    log.with_columns(pl.col("logged_cost").round(4)).write_csv("log.csv")
    return pl.read_csv("log.csv", try_parse_dates=True)


def write_evaluation(log):
    theta = replay.fit_theta(log, history=0.4, page="page_id", workspace="workspace")
    theta.save("theta.json")
    pl.DataFrame({"type": theta.assign(log)}).write_csv("types.csv")
    replay.evaluate(
        None,
        ["ulwe", "thompson", "greedy", "logged"],
        workspace="workspace",
        budgets="budgets.csv",
        default="holdout",
        by="device",
        sweep="budget=0.5,1",
        replicates=10,
        jobs=1,
        json="report.json",
    )


def serve(server, customers):
    """Each cost is told at once. Half the misses are never told, and the last offers still wait."""
    for customer in customers.to_dicts():
        decision = server.choose(
            {name: customer[name] for name in ("device", "age", "position")},
            eligible=["gift", "mail", "holdout"] if customer["age"] < 22 else None,
            user=customer["user_id"],
            time=customer["time"],
        )
        server.learn(decision.id, cost=customer["logged_cost"])
        if decision.id < DECISIONS - 3 and (customer["click"] or decision.id % 2):
            server.learn(decision.id, click=bool(customer["click"]))


def campaign(window, journal):
    """A server that is still open. Its decisions pass midnight, and one device is new to Θ."""
    journal.parent.mkdir(parents=True)
    customers = window.head(2 * DECISIONS).gather_every(2)
    customers[100, "device"] = "tablet"
    with replay.Server(
        "ulwe",
        "theta.json",
        "budgets.csv",
        horizon=len(window) // 2,
        default="holdout",
        explore=0.1,
        duration="3d",
        start=window["time"][0],
        timezone="America/New_York",
        seed=3,
        journal=journal,
    ) as server:
        serve(server, customers[:RESTARTED_AFTER])
    server = replay.Server.open(journal)
    serve(server, customers[RESTARTED_AFTER:CHANGED_AFTER])
    server.set_budgets("later-budgets.csv")
    serve(server, customers[CHANGED_AFTER:])

    last = customers["time"][-1]
    then = {"last_time": last.isoformat(), "left": server.left, "unseen": server.unseen_values}
    journal.with_name("then.json").write_text(json.dumps(then, indent=1) + "\n", "utf-8")
    server.log().write_parquet(journal.with_name("log.parquet"))
    return server


def serve_until_killed(window):
    _server = campaign(window, Path("servers/killed/campaign.db"))
    os.kill(os.getpid(), signal.SIGKILL)


def write_servers(window):
    with campaign(window, Path("servers/closed/campaign.db")) as server:
        server.save("servers/closed/server.state")
    process = multiprocessing.get_context("spawn").Process(target=serve_until_killed, args=[window])
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL


def pack(archive, paths):
    with ZipFile(archive, "w", ZIP_DEFLATED, compresslevel=9) as file:
        for path in paths:
            file.write(path)


def main():
    log = write_inputs()
    write_evaluation(log)
    write_servers(log.slice(HISTORY))
    pack("inputs.zip", ["log.csv", "budgets.csv", "later-budgets.csv", "shop.toml", "types.csv"])
    pack("workspace.zip", sorted(Path("workspace").iterdir()))
    pack("servers.zip", sorted(Path("servers").glob("*/*")))


if __name__ == "__main__":
    main()
