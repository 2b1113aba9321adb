"""A digest of all the source that a module reaches, which says when compiled code is stale."""

import hashlib
import re
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

# Parsing every module would take a tenth of start-up. A false match only widens the digest.
_IMPORT = re.compile(
    r"^[ \t]*(?:from[ \t]+([\w.]+)[ \t]+)?import[ \t]+(\([^)]*\)|(?:\\\r?\n|.)*)", re.MULTILINE
)
_COMMENT = re.compile(r"#.*")


@cache
def source_digest(module: str, file: str) -> bytes:
    """SHA-256 of `module`, which is in `file`, and of all that it imports from its own package.

    Imports are followed to any depth, and are read from the text: once imported, a constant no
    longer says where it came from.
    """
    path = Path(file)
    root = path.parents[module.count(".") + (path.stem == "__init__")]
    package = module.partition(".")[0]
    reached = {"": path.read_bytes()}  # for a script, whose name does not lead to its file
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in reached and name.partition(".")[0] == package:
            reached[name], imported = _read(root, name)
            pending += imported
    return hashlib.sha256(b"".join(reached[name] for name in sorted(reached))).digest()


@cache
def _read(root: Path, module: str) -> tuple[bytes, list[str]]:
    """A module's own digest and the names that it imports; nothing if the name is no module."""
    path = root.joinpath(*module.split("."))
    places = {path / "__init__.py": module, path.with_suffix(".py"): module.rpartition(".")[0]}
    for file, package in places.items():
        if file.is_file():
            source = file.read_bytes()
            return hashlib.sha256(source).digest(), _imports(source.decode(), package)
    return b"", []


def _imports(source: str, package: str) -> list[str]:
    found = []
    for origin, listed in _IMPORT.findall(_COMMENT.sub("", source)):
        names = re.findall(r"\w[\w.]*", listed)
        if origin:
            origin = resolve_name(origin, package)
            found += [origin, *(f"{origin}.{name}" for name in names)]
        else:  # `import a.b` also gives access to whatever is in `a`
            found += [
                name.rsplit(".", up)[0] for name in names for up in range(name.count(".") + 1)
            ]
    return found
