"""Which files a path, a folder or a glob on this machine means."""

import bz2
import os
from pathlib import Path

import pytest

from replay.logs.findings import Findings
from replay.logs.sources.origin import changes_since, origin_of
from replay.logs.sources.paths import expand
from replay.utils.errors import InputError
from tests.logs.support import write


@pytest.fixture(autouse=True)
def in_a_folder_named_like_a_glob(tmp_path, monkeypatch):
    folder = tmp_path / "day=1" / "runs [new]"
    folder.mkdir(parents=True)
    monkeypatch.chdir(folder)


def create(*names):
    for name in names:
        write(Path(name), "rows")


def names(*typed):
    return [each.name for each in expand(list(typed), Findings())]


@pytest.mark.parametrize(
    "name",
    ["a[1].csv", "a?.csv", "a#1.csv", "a 1.csv", "a%31.csv", "a::1.csv", "file:a", "~a"],
)
def test_a_name_that_exists_is_taken_as_it_is(name):
    create(name, "a1.csv")
    assert names(name) == [name]


@pytest.mark.parametrize("typed", ["logs", "./logs/", "l*", "*/*.csv", "logs/**.csv", "**/*.csv"])
def test_folders_and_globs_give_their_files_in_natural_order(typed):
    create("logs/10.csv", "logs/2.csv", "logs/_old.csv", "logs/.tmp/3.csv")
    assert names(typed) == ["logs/2.csv", "logs/10.csv"]


def test_only_the_folders_that_were_typed_become_columns():
    create("shop=a%20b/log.csv")
    (found,) = expand(["*/log.csv"], Findings())
    assert found.partition == {"shop": "a b"}


def test_a_folder_gives_its_compressed_files():
    create("logs/1.csv.xz")
    write(Path("logs/2.csv.bz2"), bz2.compress(b"rows"))
    assert names("logs") == ["logs/1.csv.xz", "logs/2.csv.bz2"]


@pytest.mark.parametrize("typed", ["logs", "logs/*/*.csv", "logs/**/*.csv"])
def test_a_linked_folder_is_entered(typed):
    create("logs/a/1.csv", "elsewhere/2.csv")
    Path("logs/b").symlink_to("../elsewhere")
    assert names(typed) == ["logs/a/1.csv", "logs/b/2.csv"]
    with pytest.raises(InputError, match="given twice"):
        names(typed, "elsewhere/2.csv")


def test_a_broken_link_is_not_passed_over():
    create("logs/1.csv")
    Path("logs/2.csv").symlink_to("gone.csv")
    assert names("logs") == ["logs/1.csv", "logs/2.csv"]


def test_an_unreadable_folder_is_an_error_only_if_it_is_part_of_the_log(monkeypatch):
    create("logs/a/1.csv", "logs/b/locked/2.csv", "other/1.csv", "other/_hidden/locked/2.csv")
    scandir = os.scandir

    def guarded(path):
        if str(path).endswith("locked"):
            raise PermissionError(13, "Permission denied", path)
        return scandir(path)

    monkeypatch.setattr(os, "scandir", guarded)
    with pytest.raises(PermissionError):
        names("logs")
    assert names("*/a/*.csv", "other") == ["logs/a/1.csv", "other/1.csv"]


def test_a_write_or_a_new_file_changes_a_folder():
    create("logs/1.csv")
    origin = origin_of("logs")
    create("logs/_SUCCESS")
    assert changes_since(origin).changed == []
    os.utime("logs/1.csv", ns=(0, 10**9))
    assert changes_since(origin).changed == [str(Path("logs").absolute())]
    origin = origin_of("logs")
    create("logs/2.csv")
    assert changes_since(origin).changed == [str(Path("logs").absolute())]
