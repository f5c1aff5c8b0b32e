"""From a study's runs to the figures of a report."""
