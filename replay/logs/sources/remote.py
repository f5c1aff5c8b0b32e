"""Object stores and web servers, through fsspec, which finds the user's credentials itself."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from replay.logs.database import is_disk_full
from replay.utils.addresses import public, without_secrets
from replay.utils.errors import InputError

_BLOCK_BYTES = 16 << 20
_INSTALL = {
    "s3": "the s3 extra (pip install s3fs)",
    "gs": "gcsfs (pip install gcsfs)",
    "az": "adlfs (pip install adlfs)",
    "http": "fsspec and aiohttp (pip install fsspec aiohttp)",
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


class Store:
    """What lies at one address: a file, a folder or a glob."""

    def __init__(self, address: str) -> None:
        self._address, self.name = address, public(address)
        self._scheme = address.partition("://")[0].lower()
        self._is_web = self._scheme in ("http", "https")
        with explaining(address):
            import fsspec

            known = self._scheme + address[len(self._scheme) :]
            # A listing that an earlier call cached would miss the files written since.
            self._files, self.path = fsspec.url_to_fs(known, skip_instance_cache=True)

    @property
    def is_glob(self) -> bool:
        return not self._is_web and glob.has_magic(self.path)

    def sizes(self) -> dict[str, int | None]:
        """Each file that the address means, with its size if the store tells it."""
        if self._is_web:
            return {self.path: None}
        return {path: facts["size"] for path, facts in self._listing().items()}

    def versions(self) -> dict[str, str]:
        """For each file, text that changes when it is written. A web server is not asked."""
        if self._is_web:
            return {}
        return {
            path: f"{facts['size']} {next((facts[k] for k in _VERSIONS if facts.get(k)), '')}"
            for path, facts in self._listing().items()
        }

    def _listing(self) -> dict[str, dict[str, Any]]:
        with explaining(self._address):
            if self.is_glob:
                matches = self._files.glob(self.path, detail=True)
            else:
                matches = {self.path: self._files.info(self.path)}
            found: dict[str, Any] = {}
            for path, facts in matches.items():
                is_folder = facts["type"] == "directory"
                found |= self._files.find(path, detail=True) if is_folder else {path: facts}
            if not found:
                raise FileNotFoundError(self.name)
        # Consoles mark a folder by an empty object whose name ends in a slash.
        return {path: facts for path, facts in found.items() if not path.endswith("/")}

    def holds(self, folder: PurePosixPath, pattern: str) -> bool:
        """False too where the user may read the log, but not list what is around it."""
        if not self._is_web:
            with suppress(Exception):
                return bool(self._files.glob(f"{folder}/{pattern}"))
        return False

    def name_of(self, path: str | PurePosixPath) -> str:
        if self._is_web:
            return self.name
        return public(f"{self._scheme}://{path}")

    def fetch(self, path: str, size: int | None, target: Path) -> None:
        with explaining(self._address, self.name_of(path)), target.open("wb") as copy:
            # Without a block size, a web server need not answer requests for ranges.
            with self._files.open(path, block_size=0 if self._is_web else _BLOCK_BYTES) as file:
                while block := file.read(_BLOCK_BYTES):
                    copy.write(block)
            if size not in (None, copy.tell()):
                raise OSError(f"{copy.tell():,} of its {size:,} bytes arrived")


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
        needed = _INSTALL.get(_ALIASES.get(scheme, scheme), f"fsspec and its package for {scheme}")
        return f"needs a package that is not installed. Install {needed}."
    if "Protocol not known" in words:
        return f"starts with {scheme}, which is no known kind of store. Try s3://, gs:// or az://."
    if isinstance(error, FileNotFoundError) or getattr(error, "status", None) == 404:
        return "does not exist: there is no such file, folder or bucket. Check the address."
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
