"""From a log's features to numbers, and the one regression that is fitted on them."""
