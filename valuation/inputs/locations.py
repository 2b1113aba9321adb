"""Paths and fsspec URLs: resolving, listing, opening, and showing them without secrets."""

import glob
import gzip
import hashlib
import os
import posixpath
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import fsspec

from valuation.errors import InputError
from valuation.inputs.limits import MAX_WHOLE_FILE_BYTES

BLOCK_BYTES = 1 << 22
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# Here the name before the @ is a part of the address, and no secret.
_AZURE_CONTAINER = re.compile(r"(abfss?|wasbs?|az)://[a-z0-9$-]+@[^/@]*(/|$)")
_DOCUMENTS = (".md", ".json", ".toml", ".crc", ".log")


def is_url(location: str) -> bool:
    return "://" in location


def resolve(folder: str, location: str) -> str:
    """`location` as an absolute path or URL, where a relative one starts from `folder`."""
    if is_url(location):
        return location
    path = Path(location.replace("\\", "/")).expanduser()
    if is_url(folder) and not path.is_absolute():
        scheme, rest = folder.split("://", 1)
        return f"{scheme}://{posixpath.normpath(posixpath.join(rest, path.as_posix()))}"
    return os.path.normpath(Path(folder).absolute() / path)


def folder_of(location: str) -> str:
    if is_url(location):
        return location.split("?")[0].rsplit("/", 1)[0]
    return str(Path(location).parent)


def shown(location: str) -> str:
    """The location without a URL's credentials or query, which may hold a token."""
    if not is_url(location):
        return location
    if _AZURE_CONTAINER.match(location):
        return location.split("?")[0]
    return re.sub(r"://[^/]*@|://[^/:]*:.*@", "://", location).split("?")[0]


@contextmanager
def reaching(location: str) -> Iterator[None]:
    """Turns a failure to reach a file into a message. Each file system has errors of its own."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{shown(location)}: no such file") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{shown(location)}: the file is cut short or damaged") from None
    except Exception as error:
        cause = re.sub(r"\w+://\S+", lambda url: shown(url[0]), str(error) or repr(error))
        raise InputError(f"{shown(location)}: cannot be read: {cause}") from None


def _file_system(location: str) -> tuple[Any, str]:
    try:
        system, path = fsspec.url_to_fs(location)
    except ImportError:
        if not location.startswith(("s3://", "s3a://")):
            raise
        raise InputError(
            f"{shown(location)}: reading S3 needs the s3 extra, on the client and on every "
            "worker: pip install s3fs"
        ) from None
    # A listing kept from earlier in the session would hide the files written since.
    system.invalidate_cache()
    return system, path


def open_file(location: str) -> IO[bytes]:
    if not is_url(location):
        return Path(location).open("rb")
    system, path = _file_system(location)
    return system.open(path, "rb", block_size=BLOCK_BYTES)  # S3 would read 50 MB ahead


@contextmanager
def open_unpacked(location: str) -> Iterator[Any]:
    """The file's bytes, through gzip where it is compressed."""
    with reaching(location), open_file(location) as file:
        packed = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        yield gzip.GzipFile(fileobj=file) if packed else file


def read_whole(location: str) -> bytes:
    with open_unpacked(location) as file:
        content = b""
        while block := file.read(8 * BLOCK_BYTES):
            content += block
            require_small(location, len(content))
    return content


def require_small(location: str, size: int) -> None:
    if size > MAX_WHOLE_FILE_BYTES:
        raise InputError(
            f"{shown(location)}: larger than the limit of {MAX_WHOLE_FILE_BYTES // 10**6} MB "
            "for a file of this kind; a large inforce or scenario file can be Parquet or CSV"
        )


def size_of(location: str) -> int:
    with reaching(location), open_file(location) as file:
        return file.seek(0, os.SEEK_END)


def content_hash(location: str) -> str:
    digest = hashlib.sha256()
    with reaching(location), open_file(location) as file:
        while block := file.read(BLOCK_BYTES):
            digest.update(block)
    return digest.hexdigest()


def list_files(location: str) -> dict[str, str]:
    """The data files of a file, folder or glob, in order: their locations by short name."""
    with reaching(location):
        system, path = _file_system(location)
        if system.isfile(path):
            return {shown(location).rsplit("/", 1)[-1]: location}
        if system.isdir(path):
            root, found = path.rstrip("/"), system.find(path)
        elif glob.has_magic(path):
            root = _literal_folder(system, path)
            matches = system.glob(glob.escape(root) + path[len(root) :])
            found = [file for match in matches for file in system.find(match)]
        else:
            raise FileNotFoundError
    names = sorted({file[len(root) + 1 :] for file in found})
    if any(name.startswith("_delta_log/") for name in names):
        raise InputError(
            f"{shown(location)} is a Delta table, whose folder also holds deleted rows: "
            "export it as plain Parquet"
        )
    if any(name.startswith("_temporary/") for name in names) and "_SUCCESS" not in names:
        raise InputError(f"{shown(location)}: the job that writes this folder has not finished")
    folder, query = _as_given(location, path[len(root) :]) if is_url(location) else (root, "")
    files = {name: f"{folder}/{name}{query}" for name in names if _holds_data(name)}
    if not files:
        raise InputError(f"{shown(location)}: no data files are there")
    return files


def _literal_folder(system: Any, pattern: str) -> str:
    """The folder in which a glob starts. One that exists, such as `Q4 [final]`, is no pattern."""
    parts = pattern.split("/")
    for at, part in enumerate(parts[:-1]):
        if glob.has_magic(part) and not system.isdir("/".join(parts[: at + 1])):
            return "/".join(parts[:at])
    return "/".join(parts[:-1])


def _as_given(url: str, pattern: str) -> tuple[str, str]:
    """A URL's folder, without the `pattern` below it, and its query.

    A file system's own paths can lack the scheme, host, account and credentials.
    """
    if pattern.strip("/") and pattern in url:
        folder, _, rest = url.rpartition(pattern)
        return folder, rest.lstrip("/")
    folder, mark, query = url.partition("?")
    return folder.removesuffix("/"), mark + query


def _holds_data(name: str) -> bool:
    hidden = any(part.startswith(("_", ".", "~$")) and "=" not in part for part in name.split("/"))
    return not hidden and not name.endswith(("/", *_DOCUMENTS))


def hive_keys(name: str) -> dict[str, str | None]:
    """The columns that folders such as `region=east/` give to the files inside them."""
    pairs = [part.split("=", 1) for part in name.split("/")[:-1] if "=" in part]
    return {unquote(key): None if text == _HIVE_NULL else unquote(text) for key, text in pairs}
