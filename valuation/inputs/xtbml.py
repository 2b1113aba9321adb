"""The Society of Actuaries' XTbML: mortality tables, select tables and improvement scales."""

import re
from dataclasses import dataclass
from xml.etree import ElementTree

from valuation.errors import InputError
from valuation.inputs.tables.encodings import decode

_DECLARATION = re.compile(r"^\s*<\?xml[^>]*\?>")
_DECLARED_ENCODING = re.compile(rb"""encoding=["'](?!utf)([\w-]+)""", re.I)


@dataclass(frozen=True)
class Xtbml:
    """`by_age` is the table with one axis; `grid` the one with ages, then durations or years."""

    by_age: dict[int, float]
    grid: dict[int, dict[int, float]]
    is_scale: bool
    age_basis: str | None
    rows_are_attained_ages: bool
    sex: str | None


def is_xml(content: bytes) -> bool:
    return content[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")[:1] == b"<"


def read_xtbml(file: str, content: bytes) -> Xtbml:
    declared = _DECLARED_ENCODING.search(content[:200])
    try:
        text = decode(file, content, declared[1].decode() if declared else None)
        root = ElementTree.fromstring(_DECLARATION.sub("", text))
    except (ElementTree.ParseError, LookupError) as error:
        raise InputError(f"{file}: not well-formed XML: {error}") from None
    tables = [_values(file, table) for table in root.iterfind("{*}Table")]
    flat = [table[None] for table in tables if None in table]
    grids = [{age: row for age, row in table.items() if age is not None} for table in tables]
    grids = list(filter(None, grids))
    if not tables or len(flat) > 1 or len(grids) > 1:
        raise InputError(
            f"{file}: holds {len(tables)} XTbML tables, where one is needed, or one select table "
            "and its ultimate table"
        )
    name = _words(root, "TableName")
    about = f"{name} {_words(root, 'TableDescription')}"
    sexes = {word.lower() for word in re.findall(r"\b(male|female)s?\b", name, re.I)}
    return Xtbml(
        by_age=flat[0] if flat else {},
        grid=grids[0] if grids else {},
        is_scale="projection scale" in _words(root, "ContentType").lower(),
        age_basis=_age_basis(about),
        rows_are_attained_ages="q[x-t]+t" in about.replace(" ", ""),
        sex=sexes.pop() if len(sexes) == 1 else None,
    )


def _words(root: ElementTree.Element, tag: str) -> str:
    texts = ("".join(element.itertext()) for element in root.iterfind(f".//{{*}}{tag}"))
    return " ".join(" ".join(texts).split())


def _age_basis(about: str) -> str | None:
    if re.search(r"\bANB\b|(?i:age nearest|nearest birthday)", about):
        return "nearest_birthday"
    return "last_birthday" if re.search(r"\bALB\b|(?i:last birthday)", about) else None


def _values(file: str, table: ElementTree.Element) -> dict[int | None, dict[int, float]]:
    """The rates by outer axis, which is None where there is only one, and by inner axis."""
    if (scaling := _words(table, "ScalingFactor")) not in ("", "0"):
        raise InputError(f"{file}: ScalingFactor is {scaling}; only unscaled rates can be read")
    axes = _words(table, "AxisName")
    if axes and "age" not in axes.lower().split()[:2]:
        raise InputError(f"{file}: the table is by {axes}, and not by age")
    values: dict[int | None, dict[int, float]] = {}
    for axis in table.iterfind("{*}Values/{*}Axis"):
        for cell in axis.iterfind(".//{*}Y"):
            if not (text := "".join(cell.itertext()).strip()):
                continue
            try:
                row = values.setdefault(int(axis.attrib["t"]) if axis.get("t") else None, {})
                key, rate = int(cell.get("t", "")), float(text)
            except ValueError:
                raise InputError(f"{file}: {text!r} at t={cell.get('t')} is not a rate") from None
            if row.setdefault(key, rate) != rate:
                raise InputError(f"{file}: there are two rates at t={key}")
    return values
