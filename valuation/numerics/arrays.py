"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Texts = NDArray[np.object_]
Dates = NDArray[np.datetime64]
Records = NDArray[np.void]
Record = Any  # one element of a structured array


def record_type(floats: str, integers: str = "") -> np.dtype[np.void]:
    """A structured type from two lists of names, each separated by spaces."""
    return np.dtype(
        [(name, "f8") for name in floats.split()] + [(name, "i8") for name in integers.split()]
    )
