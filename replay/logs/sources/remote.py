"""Object stores and web servers, through fsspec, which finds the user's credentials itself."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlsplit

import fsspec
from fsspec.implementations.local import LocalFileSystem

from replay.logs.database import is_disk_full
from replay.logs.sources.location import Disk, Listing, Location
from replay.utils.addresses import public, without_secrets
from replay.utils.errors import InputError

_BLOCK_BYTES = 16 << 20
_ABSENT = "does not exist: there is no such file, folder or bucket. Check the address."
_INSTALL = {
    "s3": "the s3 extra (pip install s3fs)",
    "gs": "gcsfs (pip install gcsfs)",
    "az": "adlfs (pip install adlfs)",
    "http": "aiohttp (pip install aiohttp)",
}
# What the stores' listings call a file's checksum, or else the time at which it was written.
_VERSIONS = ("ETag", "etag", "LastModified", "last_modified", "mtime", "created")
_ALIASES = {"s3a": "s3", "gcs": "gs", "abfs": "az", "abfss": "az", "https": "http"}
_NO_CREDENTIALS = re.compile(
    r"(?i)NoCredentials|PartialCredentials|ProfileNotFound|anonymous caller"
    r"|(locate|loading|find|no|missing) (\w+ )?credentials"
)
_DENIED = re.compile(r"(?i)PermissionError|denied|forbidden|unauthori[sz]ed|expired|\b40[13]\b")
_UNREACHABLE = re.compile(r"(?i)(could not|cannot|can't) connect|Connect(or|Timeout)Error")


class Store(Location):
    """An address such as ``s3://bucket/logs``."""

    _block_size = _BLOCK_BYTES

    def __init__(self, address: str) -> None:
        scheme, _, rest = address.partition("://")
        self._address = address
        self._scheme = scheme.lower()
        with explaining(address):
            # A listing that an earlier call cached would miss the files written since.
            files, path = fsspec.url_to_fs(f"{self._scheme}://{rest}", skip_instance_cache=True)
        if isinstance(files, LocalFileSystem):
            files = Disk()
        super().__init__(files, path, public(address))

    def name_of(self, path: str) -> str:
        return public(f"{self._scheme}://{path}")

    def path_of(self, path: str) -> PurePosixPath:
        return PurePosixPath(path)

    def version(self, path: str, facts: dict[str, Any]) -> tuple[Any, ...] | None:
        written = next((facts[name] for name in _VERSIONS if facts.get(name)), "")
        return path, f"{facts['size']} {written}"

    def fetcher(self, path: str, size: int | None) -> Callable[[Path], None]:
        return partial(self._fetch, path, size)

    def asking(self) -> AbstractContextManager[None]:
        return explaining(self._address)

    def absence(self) -> str:
        return f"{self.name} {_ABSENT}"

    def _fetch(self, path: str, size: int | None, target: Path) -> None:
        with explaining(self._address, self.name_of(path)), target.open("wb") as copy:
            with self.files.open(path, block_size=self._block_size) as file:
                while block := file.read(_BLOCK_BYTES):
                    copy.write(block)
            if size not in (None, copy.tell()):
                raise OSError(f"{copy.tell():,} of its {size:,} bytes arrived")


class WebFile(Store):
    """An address on the web is one file, and its server is asked for nothing else."""

    # Without a block size, the server need not answer requests for ranges.
    _block_size = 0
    is_glob = False

    @cached_property
    def named(self) -> Listing:
        return {self.path: {"type": "file", "size": None}}

    @cached_property
    def listing(self) -> Listing:
        return self.named

    def holds(self, folder: PurePosixPath, pattern: str | None = None) -> bool:
        return False

    def name_of(self, path: str) -> str:
        return self.name

    def path_of(self, path: str) -> PurePosixPath:
        return PurePosixPath(urlsplit(self.name).path)

    def version(self, path: str, facts: dict[str, Any]) -> None:
        return None


@contextmanager
def explaining(address: str, name: str | None = None) -> Iterator[None]:
    """Each store's client has errors of its own, and any of them may quote a credential."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if is_disk_full(error):
            raise
        raise InputError(f"{name or public(address)} {_cause(error, address)}") from None


def _cause(error: Exception, address: str) -> str:
    scheme = address.partition("://")[0].lower()
    # For a web address, fsspec reports whatever went wrong as a missing file.
    if isinstance(error, FileNotFoundError) and scheme.startswith("http") and error.__cause__:
        error = error.__cause__  # type: ignore[assignment]
    plain = re.sub(r"\x1b\[\d+m|↳", "", without_secrets(str(error), address))
    words = " ".join(plain.split())[:300].rstrip(".")
    signs = f"{type(error).__name__} {words}"
    if isinstance(error, ImportError):
        needed = _INSTALL.get(_ALIASES.get(scheme, scheme), f"fsspec's package for {scheme}")
        return f"needs a package that is not installed. Install {needed}."
    if "Protocol not known" in words:
        return f"starts with {scheme}, which is no known kind of store. Try s3://, gs:// or az://."
    if isinstance(error, FileNotFoundError) or getattr(error, "status", None) == 404:
        return _ABSENT
    if _NO_CREDENTIALS.search(signs):
        return (
            "cannot be read, because no credentials were found. Set them as for the store's own "
            "tools, such as AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    if _DENIED.search(signs):
        return (
            f"cannot be read, because access was denied ({words}). Check that your credentials "
            "are current, and may list and read it."
        )
    if _UNREACHABLE.search(signs):
        return f"cannot be reached ({words}). Check the address and the network, and try again."
    return f"could not be transferred whole ({words or type(error).__name__}). Try again."
