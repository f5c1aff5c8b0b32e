"""Long work says how long it will take."""

import threading
from types import SimpleNamespace

from replay.utils import progress
from tests.support import Always, evaluate, make_log


def test_a_log_file_gets_the_time_left_without_the_first_units_wait(monkeypatch, capsys):
    ticks = iter([100.0, 101.0, 103.0, 104.0, 114.5])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    with progress.Progress(True).bar("Replaying") as bar:
        bar.expect(123)
        for _ in range(5):
            bar.advance()
    assert capsys.readouterr().err.splitlines() == [
        "Replaying: 3 of 123, about 3 minutes left",
        "Replaying: 5 of 123, about 7 minutes left",
    ]


def test_a_slow_policy_is_timed_during_its_first_run(monkeypatch, capsys):
    timers = []

    class ByHand(threading.Timer):
        def start(self):
            timers.append(self)

    class Slow(Always):
        def __init__(self):
            self.answer, self.lock = [1, 0, 0], threading.Lock()  # so that it is not copied

        def choose(self, arrival):
            if arrival.step == 30 and not timers[-1].finished.is_set():
                timers[-1].function()
            return self.answer

    monkeypatch.setattr(threading, "Timer", ByHand)
    evaluate(make_log(), {"mine": Slow()}, replicates=5, progress=True)
    said = capsys.readouterr().err
    # 30 of 3,000 rows took the timer's 3 seconds.
    assert said.count("mine needs about 5 minutes for each of its runs") == 1
