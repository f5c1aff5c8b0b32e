"""Replay impression and click logs through allocation policies under budgets.

The names here are the public interface. Each is imported on first use, so that the command
line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from replay.api import evaluate, fit_theta, plan
    from replay.logs.inspection.check_report import CheckReport
    from replay.logs.inspection.profiles import FeatureSummary, ResourceSummary, TimeBlock
    from replay.logs.inspection.survey import check
    from replay.logs.options import LogKeywords
    from replay.planning.plan import Plan
    from replay.planning.results import Design
    from replay.policies.predictions import Rates, Scores
    from replay.report.gate import NotShown
    from replay.report.policy_results import (
        Estimate,
        GroupUse,
        LimitUse,
        PolicyResult,
        ResourceUse,
        SwitchSummary,
        Weights,
    )
    from replay.report.report import Report
    from replay.report.results import (
        Best,
        Budget,
        Cap,
        Comparison,
        EarlierResult,
        EarlierRun,
        FeatureMix,
        LogSummary,
        Segment,
        Spending,
        SweepPoint,
    )
    from replay.serving.server import Decision, Server
    from replay.simulation.simulator import simulate
    from replay.theta.model import Theta
    from replay.utils.errors import InputError, Notice

_HOMES = {
    "Best": "report.results",
    "Budget": "report.results",
    "Cap": "report.results",
    "CheckReport": "logs.inspection.check_report",
    "Comparison": "report.results",
    "Decision": "serving.server",
    "Design": "planning.results",
    "EarlierResult": "report.results",
    "EarlierRun": "report.results",
    "Estimate": "report.policy_results",
    "FeatureMix": "report.results",
    "FeatureSummary": "logs.inspection.profiles",
    "InputError": "utils.errors",
    "GroupUse": "report.policy_results",
    "LimitUse": "report.policy_results",
    "LogKeywords": "logs.options",
    "LogSummary": "report.results",
    "NotShown": "report.gate",
    "Notice": "utils.errors",
    "Plan": "planning.plan",
    "PolicyResult": "report.policy_results",
    "Rates": "policies.predictions",
    "Report": "report.report",
    "ResourceSummary": "logs.inspection.profiles",
    "ResourceUse": "report.policy_results",
    "Scores": "policies.predictions",
    "Segment": "report.results",
    "Server": "serving.server",
    "Spending": "report.results",
    "SweepPoint": "report.results",
    "SwitchSummary": "report.policy_results",
    "Theta": "theta.model",
    "TimeBlock": "logs.inspection.profiles",
    "Weights": "report.policy_results",
    "check": "logs.inspection.survey",
    "evaluate": "api",
    "fit_theta": "api",
    "plan": "api",
    "simulate": "simulation.simulator",
}

__all__ = [
    "Best",
    "Budget",
    "Cap",
    "CheckReport",
    "Comparison",
    "Decision",
    "Design",
    "EarlierResult",
    "EarlierRun",
    "Estimate",
    "FeatureMix",
    "FeatureSummary",
    "GroupUse",
    "InputError",
    "LimitUse",
    "LogKeywords",
    "LogSummary",
    "NotShown",
    "Notice",
    "Plan",
    "PolicyResult",
    "Rates",
    "Report",
    "ResourceSummary",
    "ResourceUse",
    "Scores",
    "Segment",
    "Server",
    "Spending",
    "SweepPoint",
    "SwitchSummary",
    "Theta",
    "TimeBlock",
    "Weights",
    "check",
    "evaluate",
    "fit_theta",
    "plan",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'replay' has no attribute {name!r}")
    return getattr(import_module(f"replay.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
