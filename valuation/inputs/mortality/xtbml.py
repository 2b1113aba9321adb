"""The Society of Actuaries' XTbML: mortality tables, select tables and improvement scales."""

import re
from dataclasses import dataclass, field
from xml.etree import ElementTree

from valuation.errors import InputError
from valuation.inputs.names import listed
from valuation.inputs.tables.encodings import decode

Grid = dict[int, dict[int, float]]

_DECLARATION = re.compile(r"^\s*<\?xml[^>]*\?>")
_DECLARED_ENCODING = re.compile(rb"""encoding=["'](?!utf)([\w-]+)""", re.I)
# The same format holds lapses, claims, recoveries and accidental deaths.
_DEATHS = re.compile(r"mortality|\bCSO\b|\bCET\b|\bli(fe|ves)\b|insured|annuitant|population", re.I)
# Some of those are filed under a content type of mortality, and only their names tell.
_NOT_DEATHS = re.compile(r"remarriage|(adjustment|selection|out) factors", re.I)
_FIRST_YEAR = 1800  # no age or duration is as large


@dataclass(frozen=True)
class Xtbml:
    """The grids are by age, and then by duration or by year."""

    by_age: dict[int, float]
    by_duration: Grid = field(default_factory=dict)
    by_year: Grid = field(default_factory=dict)
    name: str = ""
    about: str = ""  # the name and descriptions
    provider: str = ""
    is_scale: bool = False

    @property
    def age_basis(self) -> str | None:
        if re.search(r"\bANB\b|(?i:age nearest|nearest birthday)", self.about):
            return "nearest_birthday"
        if re.search(r"\bAXB\b|(?i:next birthday)", self.about):
            return "next_birthday"
        return "last_birthday" if re.search(r"\bALB\b|(?i:last birthday)", self.about) else None

    @property
    def sex(self) -> str | None:
        if re.search(r"blend|unisex|% *(fe)?male", self.name, re.I):
            return None
        words = re.findall(r"\b(?:fe)?males?\b|(?<=\bfor )(?:wo)?men\b", self.name.lower())
        sexes = {"male" if word.startswith("m") else "female" for word in words}
        return sexes.pop() if len(sexes) == 1 else None


def is_xml(content: bytes) -> bool:
    return content[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")[:1] == b"<"


def read_xtbml(file: str, content: bytes) -> Xtbml:
    declared = _DECLARED_ENCODING.search(content[:200])
    try:
        text = decode(file, content, declared[1].decode() if declared else None)
        root = ElementTree.fromstring(_DECLARATION.sub("", text))
    except (ElementTree.ParseError, LookupError) as error:
        raise InputError(f"{file}: not well-formed XML: {error}") from None
    name, kind = _words(root, "TableName"), _words(root, "ContentType")
    is_scale = bool(re.search("projection scale|improvement", kind, re.I))
    if kind and not is_scale and not _DEATHS.search(kind):
        raise InputError(f"{file}: its ContentType is {kind!r}, so it is not a mortality table")
    if not is_scale and _NOT_DEATHS.search(name):
        raise InputError(f"{file}: its name is {name!r}, so it is not a mortality table")
    tables = root.findall("{*}Table")
    parts = [_part(file, table) for table in tables]
    flat = [by_age for by_age, _ in parts if by_age]
    grids = [grid for _, grid in parts if grid]
    grid = grids[0] if grids else {}
    yearly = any(key >= _FIRST_YEAR for row in grid.values() for key in row)
    if not tables or len(flat) > 1 or len(grids) > 1 or (yearly and flat):
        titles = listed(repr(_words(table, "TableDescription")) for table in tables)
        raise InputError(
            f"{file}: holds {len(tables)} XTbML tables, where one is needed, or one select table "
            f"and its ultimate table; save the rates that you mean as CSV. There are: {titles}"
        )
    return Xtbml(
        by_age=flat[0] if flat else {},
        by_duration={} if yearly else grid,
        by_year=grid if yearly else {},
        name=name,
        about=f"{name} {_words(root, 'TableDescription')}",
        provider=_words(root, "ProviderName"),
        is_scale=is_scale,
    )


def _words(root: ElementTree.Element, tag: str) -> str:
    texts = ("".join(element.itertext()) for element in root.iterfind(f".//{{*}}{tag}"))
    return " ".join(" ".join(texts).split())


def _part(file: str, table: ElementTree.Element) -> tuple[dict[int, float], Grid]:
    """A table's rates by age alone, and by age and a second axis."""
    if (scaling := _words(table, "ScalingFactor")) not in ("", "0"):
        raise InputError(f"{file}: ScalingFactor is {scaling}; only unscaled rates can be read")
    axes = [(axis.text or "").strip().lower() for axis in table.iterfind(".//{*}AxisName")]
    ages = [at for at, axis in enumerate(axes) if "age" in axis.split()]
    if axes and (not ages or len(axes) > 2 or re.search("month|week|day", " ".join(axes))):
        raise InputError(f"{file}: the table is by {' and '.join(axes)}, and not by years of age")
    values = _values(file, table)
    grid = {outer: row for outer, row in values.items() if outer is not None}
    # Some files have their axes' names the wrong way round, so calendar years overrule them.
    inner_years = any(key >= _FIRST_YEAR for row in grid.values() for key in row)
    if not inner_years and (ages == [1] or any(outer >= _FIRST_YEAR for outer in grid)):
        turned: Grid = {}
        for outer, row in grid.items():
            for age, rate in row.items():
                turned.setdefault(age, {})[outer] = rate
        grid = turned
    return values.get(None, {}), grid


def _values(file: str, table: ElementTree.Element) -> dict[int | None, dict[int, float]]:
    """The rates by outer axis, which is None where there is only one, and by inner axis."""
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
