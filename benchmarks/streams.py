"""Peak memory of loading a stream, as it grows tenfold."""

import sys
import tempfile

import click

from benchmarks.tools import FIRST_SEED, ROOT, measure, measure_process, print_table

_SOURCES = {
    "Parquet file": "'logs.parquet'",
    "Arrow reader": "reader()",
    "polars lazy frame": "polars.scan_parquet('logs.parquet')",
    "DuckDB relation": "duckdb.read_parquet('logs.parquet')",
    "Delta table": "'table'",
    "Parquet file and --query": "'logs.parquet', query='FROM log WHERE propensity > 0'",
}
_START = """
import duckdb, polars, pyarrow.parquet, replay
def reader():
    file = pyarrow.parquet.ParquetFile('logs.parquet', pre_buffer=False)
    return pyarrow.RecordBatchReader.from_batches(file.schema_arrow, file.iter_batches())
"""


def usage_at(rows: int) -> list[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        scenario = f"steady:continuous=2,rows={rows}"
        measure(folder, "simulate", scenario, "--output", "logs.parquet", "--seed", FIRST_SEED)

        def run(code: str) -> list[str]:
            line = [sys.executable, "-c", _START + code]
            usage = measure_process(folder, line, PYTHONPATH=str(ROOT))
            return [f"{usage.seconds:.0f}", f"{usage.peak:.2f}"]

        run("import deltalake; deltalake.write_deltalake('table', reader())")
        return [run(f"replay.fit_theta({source})") for source in _SOURCES.values()]


@click.command()
@click.option("--rows", default=20_000_000)
def main(rows: int) -> None:
    """Run fit_theta on each kind of source. Needs the delta extra."""
    sizes = rows // 10, rows
    headers = ["source", *(f"{size:,} rows, {unit}" for size in sizes for unit in ("s", "GB"))]
    cells = zip(_SOURCES, *map(usage_at, sizes), strict=True)
    print_table("Loading streams", headers, ([name, *few, *many] for name, few, many in cells))


if __name__ == "__main__":
    main()
