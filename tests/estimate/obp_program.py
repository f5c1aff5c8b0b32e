"""obp's estimates for the tables in a folder, printed as JSON. It runs in obp's own environment."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression


def of_single_offers(ope, log):
    action = pd.Categorical(log["resource"]).codes.astype(int)
    context = pd.get_dummies(log["side"]).to_numpy(float)
    given = {
        "reward": log["click"].to_numpy(int),
        "action": action,
        "pscore": log["propensity"].to_numpy(),
        "action_dist": log.filter(like="chance_").to_numpy()[:, :, None],
    }
    model = ope.RegressionModel(LogisticRegression(), n_actions=3)
    rates = model.fit_predict(context, action, given["reward"], n_folds=3, random_state=0)
    robust = ope.DoublyRobust().estimate_interval(
        **given, estimated_rewards_by_reg_model=rates, n_bootstrap_samples=2_000, random_state=0
    )
    return {
        "ips": ope.InverseProbabilityWeighting().estimate_policy_value(**given),
        "clipped": ope.InverseProbabilityWeighting(lambda_=1.5).estimate_policy_value(**given),
        "snips": ope.SelfNormalizedInverseProbabilityWeighting().estimate_policy_value(**given),
        "dr": list(robust.values()),
    }


def of_pages(ope, log):
    best = np.array(list("abc"))[log["position"] - 1]
    return ope.SlateIndependentIPS(len_list=3).estimate_policy_value(
        slate_id=log["page_id"].to_numpy(),
        reward=log["click"].to_numpy(),
        position=log["position"].to_numpy() - 1,
        pscore_item_position=log["propensity"].to_numpy(),
        evaluation_policy_pscore_item_position=1.0 * (log["resource"].to_numpy() == best),
    )


if __name__ == "__main__":
    from obp import ope

    offers, pages = (pd.read_parquet(Path(sys.argv[1], x)) for x in ("offers", "pages"))
    print(json.dumps(of_single_offers(ope, offers) | {"pages": of_pages(ope, pages)}))
