"""Planning the next log: how long each way to collect it takes, and what it costs."""
