"""Addresses such as ``s3://bucket/log``, and keeping credentials out of what is shown or stored."""

import os
import re
from urllib.parse import unquote

_ADDRESS = re.compile(r"(?i)[a-z][a-z0-9+:]+://")
# In Azure's container@account there is no secret. A key may hold a slash.
_LOGIN = re.compile(r"(?i)(?<=://)[^/@:\[]*:(?!\d+/)[^@]*@|(?:(?<=http://)|(?<=https://))[^/@]*@")
_SIGNATURE = re.compile(r"(?i)\?[\w-]+=.*")
# On the web, anything after the path may be a secret. In a store, ? and # may be part of a name.
_AFTER_PATH = re.compile(r"(?s)[?#].*")
_SECRET_NAME = re.compile(r"KEY|SECRET|TOKEN|PASSWORD|CONNECTION_STRING")
_SHORTEST_SECRET = 6
# An address within a text ends at a space, or at a quote that ends a word.
_WITHIN_TEXT = re.compile(
    r"(?i)[a-z][a-z0-9+:]*[a-z0-9]://\S*?(?=['\"]?(?:[.,:;)]*(?:\s|$)|\.{3}))"
)
_SECRET_PARAMETER = re.compile(
    r"(?i)(?<=[:,])( ?[\w-]*(?:password|passwd|secret|token|api_?key|signature) ?=)[^,\s]+"
)


def is_remote(text: str) -> bool:
    return _ADDRESS.match(text) is not None


def is_web(text: str) -> bool:
    return text.lower().startswith(("http://", "https://"))


def public(text: str) -> str:
    """A path as it is, or an address without its login and its query."""
    if not is_remote(text):
        return text
    return (_AFTER_PATH if is_web(text) else _SIGNATURE).sub("", _LOGIN.sub("", text, 1))


def scrubbed(text: str) -> str:
    """Any text without the credentials of the addresses in it, and of parameters named so.

    >>> scrubbed("rates:file=https://me:pw@host/a.csv?sig=1 or mine.py:Mine:token=abc,k=2")
    'rates:file=https://host/a.csv or mine.py:Mine:token=...,k=2'
    """
    return _SECRET_PARAMETER.sub(r"\1...", _WITHIN_TEXT.sub(lambda found: public(found[0]), text))


def without_secrets(message: str, address: str) -> str:
    """A library's message without any credential of the ``address`` or the environment."""
    secrets = [value for name, value in os.environ.items() if _SECRET_NAME.search(name.upper())]
    if login := _LOGIN.search(address):
        secrets += login[0].removesuffix("@").split(":")
    if is_web(address) and (query := _AFTER_PATH.search(address)):
        secrets.append(query[0])
    secrets += [*secrets, *map(unquote, secrets)]
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            message = message.replace(secret, "...")
    return re.sub(r"\?[\w-]+=[^\s'\"]*", "", re.sub(r"(?<=://)[^/@\s]*:[^/@\s]*@", "", message))
