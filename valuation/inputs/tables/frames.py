"""A table given from Python, as an Arrow table."""

from typing import Any

import pyarrow as pa

from valuation.errors import InputError

_KINDS = "inforce must be a path, or a pandas or Arrow table"


def arrow_table(inforce: Any) -> pa.Table:
    try:
        if not hasattr(inforce, "reset_index"):
            table = pa.table(inforce)
        elif inforce.ndim == 2:
            table = _from_pandas(inforce)
        else:
            raise InputError(f"{_KINDS}, not {type(inforce).__name__}")
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        raise InputError(f"the inforce table cannot be read: {error}") from None
    except (TypeError, ValueError, AttributeError):
        raise InputError(f"{_KINDS}, not {type(inforce).__name__}") from None
    return table


def _from_pandas(frame: Any) -> pa.Table:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    columns = [(name, frame.index.get_level_values(name).to_series()) for name in levels]
    columns += frame.items()
    return pa.table([_column(*each) for each in columns], names=[str(name) for name, _ in columns])


def _column(name: Any, column: Any) -> pa.Array:
    try:
        try:
            return pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):  # cells of several types are text
            texts = column.astype(object).map(str, na_action="ignore")
            return pa.array(texts, pa.string(), from_pandas=True)
    except UnicodeError as error:
        raise InputError(f"the inforce table, column {name}: {error}") from None
