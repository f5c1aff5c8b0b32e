"""The report as one page that needs neither a network nor JavaScript."""

from replay.report.html.page import render, render_for_notebook

__all__ = ["render", "render_for_notebook"]
