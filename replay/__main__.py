"""The entry point of the ``replay`` command and of ``python -m replay``."""

import atexit
import gc
import os


def run() -> None:
    # Importing numba and its kin makes a great many objects that live until the end. Sweeping
    # them, again and again and once more at exit, would take a fifth of a short command.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # Jobs use the cores, so BLAS's threads would be started and never used.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from replay.cli import main

    main(prog_name="replay")


if __name__ == "__main__":
    run()
