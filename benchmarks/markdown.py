"""Markdown on stdout, a line at a time."""

import textwrap


def heading(title: str, text: str) -> None:
    print(f"\n## {title}", flush=True)
    paragraph(text)


def paragraph(text: str) -> None:
    print("\n" + textwrap.fill(text, 100, break_on_hyphens=False), flush=True)


def columns(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|", flush=True)


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def duration(seconds: float) -> str:
    """Three digits, in the unit that suits."""
    units = ((86_400, "days"), (3600, "hours"), (1, "s"), (1e-3, "ms"), (1e-6, "µs"))
    size, unit = next((each for each in units if abs(seconds) >= each[0]), units[-1])
    amount = seconds / size
    return f"{amount:,.0f} {unit}" if abs(amount) >= 100 else f"{amount:#.3g} {unit}"


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"
