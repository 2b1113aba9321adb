"""Arrays by their addresses, for kernels that pass many of them among many subroutines.

Numba passes an array as seven numbers, which for a dozen arrays costs more than a short loop. So
such a kernel keeps the addresses in one record. Whoever fills it in must keep the arrays alive, and
nothing here checks bounds.
"""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

Numbers = Any  # indexed like a flat array, and read by `lanes.get`


def _pointer_to(item: Any) -> Any:
    kind = types.CPointer(item)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(kind))

    def typed(typing: Any, address: Any) -> Any:
        return kind(types.int64), generate

    return intrinsic(typed)


def records_of(dtype: np.dtype[np.void]) -> Any:
    """A compiled function from an array's address and an index to that record."""
    kind = numba.from_dtype(dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        offset = builder.mul(values[1], context.get_constant(types.int64, dtype.itemsize))
        return builder.inttoptr(builder.add(values[0], offset), context.get_value_type(kind))

    def typed(typing: Any, address: Any, index: Any) -> Any:
        return kind(types.int64, types.int64), generate

    return intrinsic(typed)


floats: Any = _pointer_to(types.float64)  # floats(address)
singles: Any = _pointer_to(types.float32)
integers: Any = _pointer_to(types.int64)
indices: Any = _pointer_to(types.int32)
