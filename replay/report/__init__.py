"""From runs to intervals, verdicts and warnings, and the ways of showing them."""
