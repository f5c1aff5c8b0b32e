"""Telling the user about long work, on stderr."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from replay.utils.errors import Notice
from replay.utils.terminal import console, plain

_LINE_SECONDS = 10.0


class Progress:
    """Says nothing unless ``shown``."""

    def __init__(self, shown: bool):
        self._shown = shown
        self._console = console(stderr=True)

    def say(self, message: str) -> None:
        if self._shown:
            self._console.print(plain(message), soft_wrap=True)

    def warn(self, warning: Notice) -> None:
        if self._shown:
            text = plain(f"Warning ({warning.code}): {warning.message}", "yellow")
            self._console.print(text, soft_wrap=True)

    @contextmanager
    def waiting(self, label: str) -> Iterator[None]:
        """For work of unknown length: a spinner, or one line if it takes a while."""
        if self._shown and sys.stderr.isatty():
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
        if self._shown and sys.stderr.isatty():
            import rich.progress

            with rich.progress.Progress(console=self._console, transient=True) as display:
                task = display.add_task(label, total=total, completed=done)
                yield lambda: display.advance(task)
            return
        last = time.monotonic()

        def advance() -> None:
            nonlocal done, last
            done += 1
            if time.monotonic() - last > _LINE_SECONDS:
                last = time.monotonic()
                self.say(f"{label}: {done} of {total}")

        yield advance

    @contextmanager
    def announcing_compilation(self) -> Iterator[None]:
        """Say why there is a wait, the first time that a kernel is not found in the cache."""
        from numba.core import event

        say = self.say

        class Announcer(event.Listener):
            silent = False

            def on_start(self, happening: Any) -> None:
                if not self.silent:
                    self.silent = True
                    say("Compiling: a few seconds, the first time only.")

            def on_end(self, happening: Any) -> None:
                pass

        with event.install_listener("numba:compile", Announcer()):
            yield
