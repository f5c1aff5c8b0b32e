"""obp's side of the whole job. It runs in obp's own environment, which has none of this package."""

import json
import sys

import numpy as np
import pandas as pd
from obp.ope import DoublyRobust, OffPolicyEvaluation, RegressionModel
from sklearn.linear_model import LogisticRegression

log = pd.read_parquet(sys.argv[1])
context = log.filter(regex=r"^x\d").to_numpy(float)
action = pd.Categorical(log["resource"]).codes.astype(int)
feedback = {
    "n_rounds": len(log),
    "n_actions": int(action.max()) + 1,
    "context": context,
    "action": action,
    "reward": log["click"].to_numpy(int),
    "pscore": log["propensity"].to_numpy(),
    "position": None,
}
model = RegressionModel(LogisticRegression(), n_actions=feedback["n_actions"])
rates = model.fit_predict(context, action, feedback["reward"], n_folds=3, random_state=0)
evaluation, clicks = OffPolicyEvaluation(feedback, [DoublyRobust()]), []
for choices in (np.where(context[:, 0] > 0, 0, 1), np.where(context[:, 1] > 0, 2, 3)):
    chances = np.eye(feedback["n_actions"])[choices][:, :, None]
    found = evaluation.estimate_intervals(chances, rates, n_bootstrap_samples=100, random_state=0)
    clicks.append([len(log) * float(each) for each in found["dr"].values()])
with open(sys.argv[2], "w") as file:  # noqa: PTH123
    json.dump(clicks, file)
