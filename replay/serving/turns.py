"""Who may use a server: one thread at a time, in the process that made it."""

import os
import threading

from replay.utils.errors import InputError


class Turns:
    """A ``with`` block is a turn. One thread may take turns within turns.

    Attributes:
        interrupted: Whether a turn was cut short, as by Ctrl-C, which can come between writing an
            event and booking it. It stays so until the server clears it.
    """

    def __init__(self) -> None:
        self._lock, self._owner = threading.RLock(), os.getpid()
        self.interrupted = False

    def require_owner(self) -> None:
        """Call it before any lock is taken: a forked child may find that lock held for ever."""
        if os.getpid() != self._owner:
            raise InputError(
                "This server was made in another process, and a copy would spend its limits again. "
                "Make or open it after the fork, in the one process that uses it."
            )

    def __enter__(self) -> None:
        self.require_owner()
        self._lock.acquire()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None and not issubclass(kind, Exception):
            self.interrupted = True
        self._lock.release()
