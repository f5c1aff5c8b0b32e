"""The options of ``fit_theta``, ``evaluate``, ``plan`` and ``simulate``."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, TypedDict

from replay.logs.options import LogKeywords, SeedKeyword
from replay.theta.fit_options import FitKeywords
from replay.utils import defaults
from replay.utils.arguments import (
    Arrivals,
    BenchmarkChoice,
    Dialect,
    Duration,
    OutcomeModel,
    Source,
)
from replay.utils.files import PathLike
from replay.utils.options import Option, Options

if TYPE_CHECKING:
    from replay.report.report import Report
    from replay.theta.model import Theta

_REPLICATES = 2, 100_000


class CommandKeywords(SeedKeyword, total=False):
    progress: Annotated[bool, Option(default=False, has_flag=False)]
    """Whether to print what the command does to stderr."""


class _FitThetaOwn(TypedDict, total=False):
    history: Annotated[float, Option("FRACTION", default=defaults.HISTORY)]
    """The first share of the log, which fits Θ and is never scored. It may be 1."""
    output: Annotated[PathLike | None, Option("THETA")]
    """A file to write Θ to as well."""
    workspace: Annotated[PathLike, Option("DIR", default=defaults.WORKSPACE)]
    """The folder that keeps the log and Θ, where ``evaluate`` finds them."""


class FitThetaKeywords(_FitThetaOwn, FitKeywords, CommandKeywords, LogKeywords):
    """Those of ``fit_theta``."""


class TeachingKeywords(TypedDict, total=False):
    """They hold in a replay and in live runs alike."""

    baseline: Annotated[str | None, Option("POLICY|none")]
    """The policy that the answer sets the others against, which is added if it is not among them.
    By default it is ``"logged"``, if that is. ``"none"`` is for none."""
    update_every: Annotated[int | Duration | None, Option("N|DURATION")]
    """Teach learners in batches: every so many rows, or as often as a duration such as ``"1d"``. By
    default, they learn after each row."""
    delay: Annotated[Duration | None, Option("DURATION")]
    """How long after an offer learners may first see its outcome, such as ``"2h"``."""
    arrivals: Annotated[Arrivals | None, Option()]
    """Whose mix of customer types the policies are told: the ``"history"`` window's, which is the
    default if there is one, or the ``"replay"`` window's, which is hindsight."""


class _Running(CommandKeywords, total=False):
    jobs: Annotated[int | None, Option(whole=(1, 1024))]
    """How many runs go at a time. By default, one for each core. It changes no result."""
    json: Annotated[PathLike | None, Option(has_flag=False)]
    """A file to write the report to, as JSON."""
    html: Annotated[PathLike | None, Option("PATH")]
    """A file to write the report to, as one page that opens offline."""


class _Terms(TeachingKeywords, total=False):
    budgets: Annotated[Source | None, Option("FILE")]
    """A file or table with the revenue, costs and limits of each ``resource``, for the replay
    window. By default, a click earns 1 and nothing is limited."""
    default: Annotated[str | None, Option("RESOURCE|none")]
    """The resource that a customer gets when offered nothing else. By default it is the one called
    ``none``. Without one, such customers earn 0."""
    outcome_model: Annotated[OutcomeModel, Option(default="auto")]
    """What teaches learners and steadies ``"dr"``. In Python it may also be a scikit-learn
    classifier or regressor."""


class MethodKeywords(_Terms, total=False):
    """They decide an evaluation's figures, once the log and Θ are given."""

    estimator: Annotated[str, Option("NAME", default="dr")]
    """How a policy is credited: ``"dr"``, ``"ips"``, ``"snips"``, ``"dm"``, ``"switch-dr"`` or
    ``"rejection"``."""
    clip: Annotated[float | None, Option("WEIGHT")]
    """The most that an importance weight may count. It steadies results, but biases them."""
    benchmark: Annotated[BenchmarkChoice, Option(default="auto")]
    """What regret and the competitive ratio are measured against. ``"auto"`` and ``"features"`` are
    the best allocation under the true rates, and ``"types"`` the best fixed one by type."""
    against: Annotated["Report | PathLike | None", Option("REPORT.json")]
    """An earlier report, whose promise this log is tested against."""
    replicates: Annotated[int | None, Option(whole=_REPLICATES)]
    """How many runs a policy gets, if one cannot give its interval. By default, as many as it
    needs. Too few widen the interval."""
    sweep: Annotated[str | Mapping[str, Sequence[float | str]] | None, Option("NAME=A,B,...")]
    """One name with values to try. ``"budget=0.5,1,2"`` scales every capacity, and any other name
    varies that parameter of the policies. In Python it may be ``{"budget": [0.5, 1, 2]}``."""
    by: Annotated[str | None, Option("COL")]
    """A feature by whose values to break the results down."""
    dialect: Annotated[Dialect, Option(default="duckdb")]
    """The engine that a tree's SQL is shown for."""


class _Window(TypedDict, total=False):
    theta: Annotated["Theta | PathLike | None", Option("THETA")]
    """A Θ that was fitted earlier on other rows. All of the log is then replayed, but for the rows
    that Θ saw or that ``history`` skips."""
    history: Annotated[float | None, Option("FRACTION")]
    """The first share of the log, which fits Θ and is never scored. By default 0.2. With 0, only
    policies that need no Θ can run."""
    workspace: Annotated[PathLike | None, Option(has_flag=False)]
    """The folder that keeps the log and Θ. By default it is ``.replay`` without a ``log``, and a
    temporary folder with one."""


class _EvaluateOwn(_Window, total=False):
    require: Annotated[str | None, Option("POLICY")]
    """Exit with 1, after the report, unless this policy is shown to beat the baseline and to keep
    its limits. In Python it raises ``NotShown``."""
    trace: Annotated[PathLike | None, Option("PATH")]
    """A Parquet file to write each step's decision to."""
    scheduler: Annotated[str | None, Option("ADDRESS")]
    """The address of a Dask scheduler to run on."""


class EvaluateKeywords(MethodKeywords, _EvaluateOwn, FitKeywords, _Running, LogKeywords):
    """Those of ``evaluate``."""


class _PlanOwn(TypedDict, total=False):
    detect: Annotated[float | str, Option("SHARE", default="5%")]
    """The smallest lift over the baseline that is worth finding, such as ``"3%"`` or 0.03."""


class PlanKeywords(_PlanOwn, _Terms, _Window, FitKeywords, _Running, LogKeywords):
    """Those of ``plan``."""


class LiveKeywords(TeachingKeywords, total=False):
    """They decide the figures of live runs."""

    rows: Annotated[int | None, Option(whole=(2, 4_000_000_000))]
    """How many rows, history included. Budgets scale with them. By default, the scenario's."""
    replicates: Annotated[int, Option(default=100, whole=_REPLICATES)]
    """How many live runs stand behind each interval."""
    benchmark: Annotated[BenchmarkChoice, Option(default="auto")]
    """What regret and the competitive ratio are measured against. ``"auto"`` and ``"features"`` are
    the true optimum by single arrivals, and ``"types"`` that by type."""


class SimulateKeywords(LiveKeywords, _Running, total=False):
    output: Annotated[PathLike | None, Option("LOG")]
    """A ``.parquet`` or ``.csv`` file to write the log to. Its budgets go beside it."""


class FitThetaOptions(Options):
    keywords = FitThetaKeywords


class EvaluateOptions(Options):
    keywords = EvaluateKeywords


class PlanOptions(Options):
    keywords = PlanKeywords


class SimulateOptions(Options):
    keywords = SimulateKeywords
