"""Telling a store's URL from a path, and keeping passwords out of messages."""

import re

_DRIVE = re.compile(r"^[A-Za-z]:[\\/](?!/)")
_MEANT_AS_URL = re.compile(
    r"://"
    r"|^\s*(postgres|sqlite)[\w+]*(:|;|//|\\\\|/[^/]*@)"  # a scheme with a slip
    r"|\b(host|dbname|password)="
    r"|:.*@|@[\w.-]+:\d",  # user:password@host, or user@host:port
    re.IGNORECASE,
)
_USER_AND_PASSWORD = re.compile(r"(://[^\s:/@\"]*:)[^\s\"]*@")
_SECRET_OPTION = re.compile(
    r"([?&][\w-]*(?:password|secret|token|signature|sig|credential)=)[^&\s\"]*", re.IGNORECASE
)
_ANY_PASSWORD = re.compile(r"(:)(?!//| ).*(?=@)|(\bpassword=)[^\s)]*")


def meant_as_url(text: str) -> bool:
    """True of a mistyped URL too, which must be neither shown nor made into folders."""
    return bool(_MEANT_AS_URL.search(_DRIVE.sub("", text)))


def hide_secrets(text: str) -> str:
    """The text with the passwords and tokens in its URLs starred out."""
    return _SECRET_OPTION.sub(r"\1***", _USER_AND_PASSWORD.sub(r"\1***@", text))


def hide_typed_secrets(text: str) -> str:
    """`hide_secrets` for what a user typed, where a URL may be malformed. It may hide too much."""
    return _ANY_PASSWORD.sub(r"\1\2***", hide_secrets(text))
