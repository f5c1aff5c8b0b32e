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
_WORTH_SAYING_SECONDS = 5.0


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
    def bar(self, label: str) -> Iterator["Bar"]:
        if not (self.shown and sys.stderr.isatty()):
            yield Bar(_Lines(label, self.say))
            return
        import rich.progress

        looks: Any = {"transient": True, "speed_estimate_period": math.inf}
        with rich.progress.Progress(console=self._console, **looks) as display:
            task = display.add_task(label, total=None)
            yield Bar(lambda done, total: display.update(task, completed=done, total=total))

    def announcing_compilation(self) -> AbstractContextManager[None]:
        """Say why there is a wait, the first time that a kernel is not found in the cache."""
        from ulwe._kernels import when_compiling

        return when_compiling(lambda: self.say("Compiling: some seconds, the first time only."))


class Bar:
    """Counts units of work, and has ``show`` display how many are done of how many."""

    def __init__(self, show: Callable[[int, int], None]):
        self._show, self._done, self._total = show, 0, 0

    def expect(self, more: int) -> None:
        """Say how many are left, as far as that is known by now."""
        self._total = self._done + more

    def advance(self, units: int = 1) -> None:
        self._done += units
        self._show(self._done, self._total)


class _Lines:
    """The time that is left, in a line now and then, where there is no terminal."""

    def __init__(self, label: str, say: Callable[[str], None]):
        self._label, self._say = label, say
        self._first, self._began, self._due = 0, 0.0, math.inf

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        # The first unit may have waited for the compiler, so the pace is taken after it.
        if not self._first:
            self._first = done
            self._began = now
            self._due = now + _FIRST_LINE_SECONDS
        elif now > self._due:
            left = (now - self._began) / (done - self._first) * (total - done)
            if left > _WORTH_SAYING_SECONDS:
                self._due = now + _LINE_SECONDS
                self._say(f"{self._label}: {done} of {total}, about {duration(left)} left")
