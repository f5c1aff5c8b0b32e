"""A check's findings and Θ, as text and in a notebook."""

from html.parser import HTMLParser

import polars as pl
import pytest
from click.testing import CliRunner

import replay
from replay.cli import main
from tests.support import make_log

MARKUP = "<script>alert(1)</script> & [bold]$5\x1b[31m"
SHOWN = MARKUP.replace("\x1b", "\\x1b")
LOG = make_log(200).with_columns(pl.col("resource").replace("c", MARKUP)).rename({"side": "<i>"})


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(params=["check", "fit-theta"])
def shown(request, tmp_path, monkeypatch):
    """A result, and what its command prints."""
    monkeypatch.chdir(tmp_path)
    LOG.write_parquet("log.parquet")
    printed = CliRunner().invoke(main, [request.param, "log.parquet"]).stdout
    return getattr(replay, request.param.replace("-", "_"))("log.parquet"), printed


def words_of(text):
    """Without the rules under tables' headings."""
    return [word for word in text.split() if set(word) != {"─"}]


def test_text_and_html_hold_the_warnings_and_then_what_the_command_prints(shown):
    result, printed = shown
    warnings = [f"Warning ({each.code}): {each.message}" for each in result.warnings]
    assert warnings
    expected = words_of(" ".join([*warnings, printed]))
    assert words_of(" ".join(Page(result._repr_html_()).texts)) == expected
    assert sorted(words_of(repr(result))) == sorted(expected)  # a long cell may be folded
    assert str(result) == repr(result)


def test_users_text_stays_text(shown):
    result, _ = shown
    page = Page(result._repr_html_())
    assert SHOWN in page.texts
    assert "script" not in page.tags
    assert any(text.startswith("<i>") for text in page.texts)
    assert "\x1b" not in repr(result)


def test_a_log_that_cannot_be_read_shows_why(tmp_path):
    found = replay.check(tmp_path / "<b>.csv")
    for text in repr(found), " ".join(Page(found._repr_html_()).texts):
        assert text.startswith("Error (unreadable):")
        assert "<b>.csv" in text
