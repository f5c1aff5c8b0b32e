"""Writing results so that a failure never leaves half a file."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatch
from pathlib import Path

from replay.utils.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of ``path`` if the block succeeds."""
    target = Path(path).resolve()
    temporary = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        if Path(path).is_char_device() or Path(path).is_fifo():
            yield Path(path)
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or name another path."
        ) from error


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def read_text(path: PathLike, what: str) -> str:
    try:
        return Path(path).read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Give the path of {what}."
        ) from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Give the path of {what}.") from error


def check_outputs(outputs: Iterable[object], inputs: Iterable[object]) -> None:
    """Refuse, before any work, an output path that is a folder, an input or another output."""
    taken = [Path(each).resolve() for each in inputs if isinstance(each, str | os.PathLike)]
    for output in outputs:
        if not isinstance(output, str | os.PathLike):
            continue
        if output == "-":
            raise InputError("Only --json can go to stdout with -. Name a file to write.")
        target = Path(output).resolve()
        if target.is_dir():
            raise InputError(f"{output} is a folder. Name a file to write.")
        if target in taken or (target.exists() and any(_covers(each, target) for each in taken)):
            raise InputError(
                f"{output} is also an input or another output of this command. "
                "Name another file to write."
            )
        taken.append(target)


def _covers(source: Path, file: Path) -> bool:
    """Whether a log given as a glob or a folder of Parquet files could include ``file``."""
    in_folder = source in file.parents and file.suffix == ".parquet"
    return in_folder or fnmatch(str(file), str(source))
