"""Buckets, Delta tables and streams, against real ones. The servers listen on loopback."""

import gzip
import http.server
import os
import socket
import subprocess
import sys
import threading
import time
import traceback
import urllib.request
from contextlib import contextmanager, suppress

import boto3
import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from deltalake import DeltaTable, write_deltalake

import replay
from replay.utils.addresses import public
from tests.logs.support import (
    RESOURCES,
    ROWS,
    assert_clean,
    changed,
    csv_text,
    load,
    refusal,
)
from tests.support import ROOT

KEY, SECRET = "DUMMYKEYFORTESTS", "dummy-secret-for-tests"
SAMPLE = ROOT / "sample_data" / "logs.parquet"
CLEAN = pl.DataFrame(ROWS)


@pytest.fixture(scope="module")
def endpoint():
    """In a process of its own, since deltalake holds the interpreter while it waits."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        while server.poll() is None:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}"
        server.terminate()


@pytest.fixture
def bucket(endpoint, monkeypatch, tmp_path):
    """An empty bucket called logs, and an environment that leads to nothing else."""
    settings = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_MAX_ATTEMPTS": "1",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    urllib.request.urlopen(f"{endpoint}/moto-api/reset", b"").close()
    return boto3.Session().resource("s3").create_bucket(Bucket="logs")


def upload(bucket, folder, prefix):
    for path in (each for each in folder.rglob("*") if each.is_file()):
        bucket.put_object(
            Key=f"{prefix}/{path.relative_to(folder).as_posix()}", Body=path.read_bytes()
        )


@contextmanager
def answering(respond):
    """A web server. ``respond`` gives a request's status, stated length and body."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            status, length, body = respond(self.path)
            self.send_response(status)
            self.send_header("Content-Length", str(length))
            self.end_headers()
            return body

        def do_GET(self):
            self.wfile.write(self.do_HEAD())

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.slow
def test_one_log_gives_one_report_from_anywhere(bucket, tmp_path):
    log = pl.read_parquet(SAMPLE).head(9_000)
    log.write_parquet(tmp_path / "log.parquet")
    bucket.upload_file(tmp_path / "log.parquet", "log.parquet")
    for part in log.iter_slices(3_000):
        write_deltalake(tmp_path / "table", part.to_arrow(), mode="append")
    upload(bucket, tmp_path / "table", "table")

    def result(source):
        report = replay.evaluate(source, ["thompson", "logged"], replicates=5, jobs=1).to_dict()
        return report["policies"], report["comparisons"], report["warnings"]

    expected = result(tmp_path / "log.parquet")
    batches = log.to_arrow().to_batches(777)
    for source in (
        "s3://logs/log.parquet",
        tmp_path / "table",
        "s3://logs/table",
        pl.scan_parquet(tmp_path / "log.parquet"),
        duckdb.connect().read_parquet(str(tmp_path / "log.parquet")),
        pa.RecordBatchReader.from_batches(batches[0].schema, batches),
        iter(batches),
        log.iter_slices(1_000),
    ):
        assert result(source) == expected


@pytest.mark.slow
def test_folders_and_globs_in_a_bucket_read_as_on_disk(bucket):
    for index, start in enumerate((0, 10, 20)):
        body = gzip.compress(csv_text(ROWS[start : start + 10]).encode())
        bucket.put_object(Key=f"my log/part={index * 5}/rows.csv.gz", Body=body)
    bucket.put_object(Key="my log/_SUCCESS", Body=b"")
    bucket.put_object(Key="my log/", Body=b"")
    for address in ("s3://logs/my log", "S3://logs/my log/", "s3://logs/my log/*/*.gz"):
        assert_clean(load(address, features="city,income"))
    parts = load("s3://logs/my log/part=*", features="part").batch.features["part"]
    assert parts.to_list() == [0] * 10 + [5] * 10 + [10] * 10
    bucket.put_object(Key="my log/late.csv", Body=b"resource,click\na\n")
    assert "s3://logs/my log/late.csv" in refusal("s3://logs/my log")


@pytest.mark.slow
def test_an_objects_name_is_taken_as_it_is(bucket):
    names = ["log[1].csv", "log?.csv", "log#1.csv", "log 1.csv", "log%31.csv", "a[1]/log.csv"]
    for decoy in ("log1.csv", "log", "a1/log.csv"):
        bucket.put_object(Key=decoy, Body=b"resource,click\na\n")
    for name in names:
        bucket.put_object(Key=name, Body=csv_text().encode())
    for name in [*names, "a[1]"]:
        assert_clean(load(f"s3://logs/{name}"))


@pytest.mark.slow
def test_empty_objects_that_mark_folders_hide_nothing(bucket):
    for marker in ("log", "log/early", "log/late_$folder$"):
        bucket.put_object(Key=marker, Body=b"")
    bucket.put_object(Key="log/early/1.csv", Body=csv_text(ROWS[:10]).encode())
    bucket.put_object(Key="log/late//1.csv", Body=csv_text(ROWS[10:20]).encode())
    bucket.put_object(Key="log/late/1.csv", Body=csv_text(ROWS[20:]).encode())
    for address in ("s3://logs/log", "s3://logs/log/", "s3://logs/lo*"):
        assert_clean(load(address))


@pytest.mark.slow
def test_web_addresses_that_differ_in_their_query_are_different_files():
    days = {"1": ROWS[:10], "2": ROWS[10:], "3": changed(12, click=7)[10:]}

    def respond(path):
        body = csv_text(days[path[-1]]).encode()
        return 200, len(body), body

    with answering(respond) as address:
        first, second, bad = (f"{address}/log.csv?key={SECRET}/x&day={day}" for day in days)
        assert_clean(load([first, second]))
        assert SECRET not in str(replay.check([first, second]).to_dict())
        assert f"file 2 at {address}/log.csv row 3 (line 4)" in refusal([first, bad])
        assert "given twice" in refusal([first, first])


@pytest.mark.slow
def test_ulwe_takes_its_rates_from_an_address():
    rates = pl.DataFrame(dict.fromkeys(RESOURCES, [0.3] * len(ROWS))).write_csv().encode()
    with answering(lambda _: (200, len(rates), rates)) as address:
        policy = f"ulwe:rates={address}/rates.csv"
        report = replay.evaluate(CLEAN, policy, history=0.5, replicates=2, jobs=1)
    assert len(report.policies) == 1


@pytest.mark.slow
def test_each_failure_names_its_cause_and_leaves_the_workspace(bucket, monkeypatch, tmp_path):
    body = csv_text().encode()
    bucket.put_object(Key="log.csv", Body=body)
    workspace = tmp_path / "workspace"
    replay.fit_theta("s3://logs/log.csv", history=0.5, workspace=workspace)
    before = {path.name: path.read_bytes() for path in workspace.iterdir()}

    def failure(address):
        with pytest.raises(replay.InputError) as caught:
            replay.fit_theta(address, workspace=workspace)
        assert {path.name: path.read_bytes() for path in workspace.iterdir()} == before
        assert SECRET not in "".join(traceback.format_exception(caught.value))
        return str(caught.value)

    assert "s3://logs/other.csv does not exist" in failure("s3://logs/other.csv")
    assert "does not exist" in failure("s3://nothing/log.csv")
    assert "does not exist" in failure("s3://logs/*.parquet")
    assert "no known kind of store" in failure("s4://logs/log.csv")
    denial = f"<Error><Code>AccessDenied</Code><Message>No to {SECRET}</Message></Error>".encode()
    with answering(lambda _: (403, len(denial), denial)) as address, monkeypatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", address)
        assert "access was denied" in failure("s3://logs/log.csv")
        assert "access was denied" in failure(f"{address}/log.csv")
    with answering(lambda _: (200, len(body), body[:400])) as address:
        assert "could not be transferred whole" in failure(f"{address}/log.csv")
        with monkeypatch.context() as patch:
            patch.setenv("AWS_ENDPOINT_URL", address)
            patch.setattr("s3fs.S3FileSystem.retries", 1)
            assert "could not be transferred whole" in failure("s3://logs/log.csv")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert "no credentials were found" in failure("s3://logs/log.csv")
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3")
    monkeypatch.setitem(sys.modules, "s3fs", None)
    assert "Install the s3 extra" in failure("s3://logs/log.csv")


@pytest.mark.slow
def test_no_credential_is_printed_or_stored(bucket, tmp_path, capsys):
    files = {"/log.csv": csv_text().encode(), "/budgets.csv": b"resource,revenue\neach,2\n"}

    def respond(path):
        name, _, signature = path.partition("?")
        return (200, len(files[name]), files[name]) if SECRET in signature else (403, 0, b"")

    with answering(respond) as address:
        signed = address.replace("//", f"//me:{SECRET}@") + "/{}.csv?Signature=" + SECRET
        outputs = {"json": tmp_path / "r.json", "html": tmp_path / "r.html"}
        report = replay.evaluate(
            signed.format("log"),
            "logged",
            budgets=signed.format("budgets"),
            history=0,
            replicates=2,
            workspace=tmp_path / "workspace",
            progress=True,
            **outputs,
        )
    assert report.rows == len(ROWS)
    assert f"{address}/log.csv" in (printed := "".join(capsys.readouterr()))
    stored = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert SECRET not in printed + stored.decode("latin-1")


@pytest.mark.parametrize(
    ("address", "shown"),
    [
        ("s3://key:se/cret@bucket/log", "s3://bucket/log"),
        ("https://token@example.org:8443/a@b.csv?sig=1&x=2", "https://example.org:8443/a@b.csv"),
        ("http://example.org:80/a@b.csv", "http://example.org:80/a@b.csv"),
        ("https://example.org/a.csv?t0ken#part", "https://example.org/a.csv"),
        ("s3://bucket/why?#1.csv", "s3://bucket/why?#1.csv"),
        ("abfs://logs@account/day=0?/*.csv", "abfs://logs@account/day=0?/*.csv"),
        ("logs/a:b@c?d=1.csv", "logs/a:b@c?d=1.csv"),
    ],
)
def test_only_credentials_leave_an_address(address, shown):
    assert public(address) == shown


@pytest.mark.slow
def test_part_of_a_delta_table_in_a_bucket_is_refused(bucket, tmp_path):
    write_deltalake(tmp_path / "table", CLEAN.to_arrow(), partition_by="resource")
    upload(bucket, tmp_path / "table", "lake/table")
    assert_clean(load("s3://logs/lake/table/"))
    for address in (
        "lake",
        "lake/table/resource=007",
        "lake/table/*/*.parquet",
        "lake/*/*/*.parquet",
    ):
        assert "s3://logs/lake/table is a table in the Delta" in refusal(f"s3://logs/{address}")


def doubts_about_the_source(workspace):
    report = replay.evaluate(policies="logged", replicates=2, jobs=1, workspace=workspace)
    return {each.code for each in report.warnings} & {"stale_workspace", "unchecked_source"}


@pytest.mark.slow
@pytest.mark.parametrize("address", ["s3://logs/day/log.csv", "s3://logs/day", "s3://logs/*/*.csv"])
def test_a_change_in_a_bucket_makes_the_workspace_stale(address, bucket, tmp_path):
    bucket.put_object(Key="day/log.csv", Body=csv_text().encode())
    replay.fit_theta(address, history=0.5, workspace=tmp_path)
    assert not doubts_about_the_source(tmp_path)
    bucket.put_object(Key="day/log.csv", Body=csv_text().replace(",0,", ",1,", 1).encode())
    assert doubts_about_the_source(tmp_path) == {"stale_workspace"}


@pytest.mark.slow
def test_only_a_new_version_changes_a_delta_table_in_a_bucket(bucket, tmp_path):
    table, workspace = tmp_path / "table", tmp_path / "w"
    write_deltalake(table, CLEAN.to_arrow())
    upload(bucket, table, "table")
    replay.fit_theta("s3://logs/table", history=0.5, workspace=workspace)
    bucket.put_object(Key="table/uncommitted.parquet", Body=b"")
    assert not doubts_about_the_source(workspace)
    DeltaTable(table).delete("click = 1")
    upload(bucket, table, "table")
    assert doubts_about_the_source(workspace) == {"stale_workspace"}


@pytest.mark.slow
def test_a_source_that_cannot_be_asked_again_is_said_to_be_unchecked(bucket, monkeypatch, tmp_path):
    body = csv_text().encode()
    with answering(lambda _: (200, len(body), body)) as address:
        replay.fit_theta(f"{address}/log.csv", history=0.5, workspace=tmp_path)
    assert doubts_about_the_source(tmp_path) == {"unchecked_source"}
    bucket.put_object(Key="log.csv", Body=body)
    replay.fit_theta("s3://logs/log.csv", history=0.5, workspace=tmp_path)
    with answering(lambda _: (403, 0, b"")) as address:
        monkeypatch.setenv("AWS_ENDPOINT_URL", address)
        assert doubts_about_the_source(tmp_path) == {"unchecked_source"}


def test_a_stream_is_staged_as_it_comes(monkeypatch):
    monkeypatch.setattr("replay.logs.formats.in_memory._CELLS_PER_CHUNK", 40)
    held = []

    def batches():
        for batch in CLEAN.to_arrow().to_batches(2):
            held.append(len(written))
            yield batch

    written, write_parquet = [], pl.DataFrame.write_parquet
    monkeypatch.setattr(
        pl.DataFrame, "write_parquet", lambda *a, **k: written.append(write_parquet(*a, **k))
    )
    assert_clean(load(batches()))
    assert held[-1] >= len(written) - 2 > 0


def test_a_stream_that_breaks_off_or_was_read_says_so():
    def batches():
        yield from CLEAN.to_arrow().to_batches(10)[:2]
        raise ConnectionError("the warehouse hung up")

    schema = CLEAN.to_arrow().schema
    broken = pa.RecordBatchReader.from_batches(schema, batches())
    assert "broke off after 20 rows" in refusal(broken)
    used = CLEAN.to_arrow().to_reader()
    assert_clean(load(used))
    assert "only once" in refusal(used)
    assert "only once" in refusal(iter([]))


def test_a_list_of_batches_is_a_stream():
    assert_clean(load(CLEAN.to_arrow().to_batches(7)))
    assert_clean(load(list(CLEAN.iter_slices(7))))


@pytest.mark.slow
def test_what_could_give_a_stream_is_told_how(tmp_path):
    write_deltalake(tmp_path, CLEAN.to_arrow())
    table = DeltaTable(tmp_path)
    assert "Give its table_uri" in refusal(table)
    assert_clean(load(table.table_uri))
    files = pyarrow.dataset.dataset(next(tmp_path.glob("*.parquet")))
    assert "Give what its to_batches() returns" in refusal(files)
    assert_clean(load(files.to_batches()))


@pytest.mark.slow
def test_a_stream_is_read_once_under_a_theta_that_needs_a_constant_column(tmp_path):
    log = pl.read_parquet(SAMPLE).head(5_000)
    theta = replay.fit_theta(log, history=1, features=["device"], workspace=tmp_path)
    mobile = log.filter(device="mobile")
    report = replay.evaluate(mobile.to_arrow().to_reader(), "greedy", theta=theta, replicates=2)
    assert report.rows == len(mobile)
