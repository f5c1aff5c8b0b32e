"""The outcome model: a table by type, a model of each row, and the choice between them."""
