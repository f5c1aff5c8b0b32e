"""The folder that keeps the current log and Θ between commands.

One small manifest names the current log's file and holds Θ. A new log is written beside the old
one, and replacing the manifest is the only step that changes what is current, so a command can
die at any moment and leave the last good state.
"""

import json
import os
import re
import secrets
import shutil
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import duckdb
from filelock import FileLock, Timeout

from replay.logs.database import first_line, is_disk_full
from replay.logs.findings import Findings
from replay.logs.options import LogOptions
from replay.logs.store.log import Log
from replay.utils.errors import InputError
from replay.utils.findings import asking

# It rises with whatever an earlier reader would pass over without a word, such as the unit.
FORMAT = 4
_MANIFEST = "replay-workspace.json"
_LOCK = "replay-workspace.lock"
_CHECKPOINTS = "replay-checkpoints"
# Only names of these forms are ever deleted: the folder may hold the user's files too.
_LOG = re.compile(r"replay-log-[0-9a-f]{16}\.duckdb")
_OURS = re.compile(rf"{_LOG.pattern}(\.wal.*|\.tmp)?|replay-scratch-[0-9a-f]{{16}}")


class OpenQuestions(InputError):
    """With the ``log`` as far as it could be read, against which other input can be checked."""

    def __init__(self, questions: list[str], log: Log | None):
        super().__init__(*asking(questions).args)
        self.log = log

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args


class Workspace:
    """A locked workspace, for use in a ``with`` block."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(directory).expanduser().absolute()
        self._name = os.fspath(directory)
        self._lock = FileLock(self.directory / _LOCK)
        self._scratch = self.directory / f"replay-scratch-{secrets.token_hex(8)}"
        self._created: list[Path] = []
        self._logs: list[Log] = []

    def __enter__(self) -> Self:
        # A newer version's folder is refused before anything in it is touched.
        self._manifest()
        try:
            self._created = [p for p in (self.directory, *self.directory.parents) if not p.exists()]
            self.directory.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"The workspace {self._name} is in use by another replay command. "
                "Wait for it to finish, or pass another --workspace."
            ) from None
        except OSError as error:
            raise self._unwritable(error) from error
        self._sweep()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            for log in self._logs:
                log.close()
            self._sweep()
        finally:
            self._release()
        if is_disk_full(error) and error is not None and not isinstance(error, InputError):
            raise self._unwritable(error) from error

    @property
    def scratch(self) -> Path:
        """A folder that is removed when the block ends."""
        return self._folder(self._scratch)

    @property
    def checkpoints(self) -> Path:
        """A folder that outlives the command."""
        return self._folder(self.directory / _CHECKPOINTS)

    def load(self, sources: Any, options: LogOptions | None = None) -> Log:
        """Read and check a log, without making it current."""
        from replay.logs.store.load import build

        token, findings = secrets.token_hex(8), Findings()
        path = self.directory / f"replay-log-{token}.duckdb"
        staging = self._folder(self.scratch / token)
        try:
            if stored := build(sources, options or LogOptions(), path, staging, findings):
                self._logs.append(Log(path))
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        if findings.questions:
            raise OpenQuestions(findings.open_questions(), self._logs[-1] if stored else None)
        return self._logs[-1]

    def commit(self, log: Log, theta: str | None, settings: dict[str, Any]) -> None:
        """Make a log from this workspace, Θ's JSON text and the settings current, all at once."""
        if log.path.parent != self.directory:
            raise ValueError("the log was loaded by another workspace")
        manifest = {"format": FORMAT, "log": log.path.name, "settings": settings, "theta": theta}
        draft = self.scratch / _MANIFEST
        with draft.open("w", encoding="utf-8") as file:
            json.dump(manifest, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.directory / _MANIFEST)
        # The old log is deleted later, so the switch must reach the disk first.
        with suppress(OSError):
            folder = os.open(self.directory, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def current(self) -> tuple[Log, str | None, dict[str, Any]]:
        """The log, Θ's JSON text and the settings that were last committed."""
        manifest = self._manifest()
        if manifest is None:
            raise InputError(
                f"There is no log in the workspace {self._name}. Run `replay fit-theta LOG` first."
            )
        try:
            name, theta, settings = manifest["log"], manifest["theta"], manifest["settings"]
            if not _LOG.fullmatch(name):
                raise ValueError("its manifest names no log")
            self._logs.append(Log(self.directory / name))
        except (duckdb.Error, KeyError, TypeError, ValueError) as error:
            if "version number" in str(error):
                raise InputError(
                    f"The workspace {self._name} was written by a newer DuckDB than this one "
                    f"({duckdb.__version__}). Upgrade duckdb, or load the log again."
                ) from error
            raise InputError(
                f"The workspace {self._name} is damaged ({first_line(error)}). "
                "Run `replay fit-theta LOG` to rebuild it."
            ) from error
        return self._logs[-1], theta, settings

    def _manifest(self) -> dict[str, Any] | None:
        """None if there is none, and empty if it is damaged, which a new commit mends."""
        try:
            manifest = json.loads((self.directory / _MANIFEST).read_bytes())
            version = int(manifest["format"])
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._unwritable(error) from error
        except (KeyError, TypeError, ValueError):
            return {}
        if version > FORMAT:
            raise InputError(
                f"The workspace {self._name} was made by a newer version of replay (format "
                f"{version}; this one reads {FORMAT}). Upgrade, or pass another --workspace."
            )
        return manifest

    def _sweep(self) -> None:
        """Remove what is not current: scratch, replaced logs, and a killed command's leftovers."""
        manifest = self._manifest()
        current = manifest.get("log") if manifest else None
        with suppress(FileNotFoundError):
            for path in list(self.directory.iterdir()):
                if path.name != current and _OURS.fullmatch(path.name):
                    shutil.rmtree(path, ignore_errors=True)
                    with suppress(OSError):
                        path.unlink()

    def _release(self) -> None:
        """Unlock, and leave no trace of a workspace in which nothing was kept."""
        unused = not (self.directory / _MANIFEST).exists()
        with suppress(OSError):
            (self.directory / _CHECKPOINTS).rmdir()
        if unused:
            with suppress(OSError):
                (self.directory / _LOCK).unlink()
        self._lock.release()
        with suppress(OSError):
            for folder in self._created if unused else ():
                folder.rmdir()

    def _folder(self, path: Path) -> Path:
        try:
            path.mkdir(exist_ok=True)
        except OSError as error:
            raise self._unwritable(error) from error
        return path

    def _unwritable(self, error: BaseException) -> InputError:
        if is_disk_full(error):
            return InputError(
                f"The disk is full. The workspace {self._name} keeps its last good state. "
                "Free some space, or pass a --workspace on another disk."
            )
        return InputError(
            f"{self._name} cannot be used as a workspace ({first_line(error)}). "
            "Pass a --workspace that is a folder you can write to."
        )
