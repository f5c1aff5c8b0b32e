"""The report as one page that needs neither a network nor JavaScript."""
