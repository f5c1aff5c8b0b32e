"""Telling the user about long work, on stderr."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from replay.utils.errors import Notice
from replay.utils.phrases import duration
from replay.utils.terminal import console, plain

_FIRST_LINE_SECONDS, _LINE_SECONDS = 2.0, 10.0


class Progress:
    """Says nothing unless ``shown``."""

    def __init__(self, shown: bool):
        self.shown = shown
        self._console = console(stderr=True)

    def say(self, message: str) -> None:
        if self.shown:
            self._console.print(plain(message), soft_wrap=True)

    def warn(self, warning: Notice) -> None:
        if self.shown:
            text = plain(f"Warning ({warning.code}): {warning.message}", "yellow")
            self._console.print(text, soft_wrap=True)

    @contextmanager
    def waiting(self, label: str) -> Iterator[None]:
        """For work of unknown length: a spinner, or one line if it takes a while."""
        if self.shown and sys.stderr.isatty():
            with self._console.status(label):
                yield
            return
        timer = threading.Timer(_LINE_SECONDS, self.say, [f"{label}..."])
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    @contextmanager
    def bar(self, label: str, total: int, done: int = 0) -> Iterator[Callable[[], None]]:
        """Yield a function to call after each unit of work."""
        if self.shown and sys.stderr.isatty():
            import rich.progress

            looks: Any = {"transient": True, "speed_estimate_period": math.inf}
            with rich.progress.Progress(console=self._console, **looks) as display:
                task = display.add_task(label, total=total, completed=done)
                yield lambda: display.advance(task)
            return
        first, began, due = done + 1, 0.0, math.inf

        def advance() -> None:
            nonlocal done, began, due
            done, now = done + 1, time.monotonic()
            # The first unit may have waited for the compiler, so the pace is taken after it.
            if done == first:
                began, due = now, now + _FIRST_LINE_SECONDS
            elif now > due and (left := (now - began) / (done - first) * (total - done)) > 5:
                due = now + _LINE_SECONDS
                self.say(f"{label}: {done} of {total}, about {duration(left)} left")

        yield advance

    def announcing_compilation(self) -> AbstractContextManager[None]:
        """Say why there is a wait, the first time that a kernel is not found in the cache."""
        from ulwe._kernels import when_compiling

        return when_compiling(lambda: self.say("Compiling: some seconds, the first time only."))
