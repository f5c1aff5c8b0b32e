"""Replay impression and click logs through allocation policies under budgets.

The names here are the public interface. Each is imported on first use, so that the command
line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from replay.api import evaluate, fit_theta
    from replay.logs.inspection.check_report import check
    from replay.report.report import Report
    from replay.report.results import Estimate
    from replay.serving.server import Server
    from replay.simulation.simulator import simulate
    from replay.theta.model import Theta
    from replay.utils.errors import InputError

_HOMES = {
    "Estimate": "report.results",
    "InputError": "utils.errors",
    "Report": "report.report",
    "Server": "serving.server",
    "Theta": "theta.model",
    "check": "logs.inspection.check_report",
    "evaluate": "api",
    "fit_theta": "api",
    "simulate": "simulation.simulator",
}

__all__ = [
    "Estimate",
    "InputError",
    "Report",
    "Server",
    "Theta",
    "check",
    "evaluate",
    "fit_theta",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'replay' has no attribute {name!r}")
    return getattr(import_module(f"replay.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
