"""What the benchmarks share."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from joblib import Parallel, delayed

from replay.policies.bundled import bundled
from replay.policies.named import NamedPolicy
from replay.utils.specs import parse_spec


def named_policies(specs: Iterable[str]) -> list[NamedPolicy]:
    return [bundled(spec, *parse_spec(spec)) for spec in specs]


def in_parallel(function: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    return Parallel(n_jobs=-1)(delayed(function)(*case) for case in cases)


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, ready for the docs."""
    lines = [headers, ["---"] * len(headers), *rows]
    print(
        f"\n{title}\n",
        *(f"| {' | '.join(map(str, line))} |" for line in lines),
        sep="\n",
        flush=True,
    )
