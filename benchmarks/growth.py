"""Time and memory of one evaluation, with ten times the policies or the resources."""

import tempfile

import click

from benchmarks.tools import FIRST_SEED, Usage, measure, print_table

ROWS = 20_000
#: The resources and the rules, before and after.
STEPS = {"30 to 300 policies": ((4, 30), (4, 300)), "40 to 400 resources": ((40, 1), (400, 1))}


def usage(resources: int, rules: int, seed: int) -> Usage:
    """``ulwe``, ``logged`` and so many SQL rules, on three numbers and under budgets."""
    scenario = f"features:rows={ROWS},continuous=3,resources={resources},budgets=loose"
    policies = ["ulwe", "logged"]
    first, second = (f"'offer-{k:0{len(str(resources))}d}'" for k in (1, 2))
    policies += [f"sql:if(x1 > {k / rules}, {first}, {second})" for k in range(rules)]
    words = [word for each in policies for word in ("--policy", each)]
    with tempfile.TemporaryDirectory() as folder:
        measure(folder, "simulate", scenario, "--output", "logs.parquet", "--seed", seed)
        return measure(folder, "evaluate", "logs.parquet", "--budgets", "budgets.csv", *words)


@click.command()
@click.option("--seed", default=FIRST_SEED)
def main(seed: int) -> None:
    usage(4, 1, seed)  # so that compiling is not timed
    lines = []
    for name, sizes in STEPS.items():
        small, large = (usage(*each, seed) for each in sizes)
        figures = (
            f"{a:.1f} to {b:.1f}, {b / a:.1f} times" for a, b in zip(small, large, strict=True)
        )
        lines.append([name, *figures])
    print_table("Ten times the work", ["what", "seconds", "peak GB"], lines)


if __name__ == "__main__":
    main()
