"""Seeded normal draws, in independent replicates of a scrambled Sobol sequence."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from valuation.pricers.stepping.records import BLOCK

# Shape (blocks, dimensions, BLOCK). The bridge gives the first dimensions the largest moves.
Draws = NDArray[np.float32]

# Later dimensions only add fine detail to a path, where Sobol points gain nothing.
_SOBOL_DIMENSIONS = 64
_SOBOL_BITS = 24


def replicate_size(paths: int, replicates: int) -> int:
    """Paths in each replicate: rounded up to a power of two, which Sobol points need."""
    return max(BLOCK, 1 << (-(-paths // replicates) - 1).bit_length())


def replicate_draws(key: tuple[int, ...], paths: int, dimensions: int) -> Draws:
    """One replicate. Asking for more dimensions leaves the earlier ones as they were."""
    from scipy.stats import qmc  # slow to import

    scrambling, padding = np.random.default_rng(key).spawn(2)
    sobol = qmc.Sobol(_SOBOL_DIMENSIONS, bits=_SOBOL_BITS, rng=scrambling)
    leading = ndtri(sobol.random(paths).T + 0.5 ** (_SOBOL_BITS + 1))
    shape = (max(dimensions - _SOBOL_DIMENSIONS, 0), paths)
    normals = np.vstack([leading, padding.standard_normal(shape, np.float32)], dtype=np.float32)
    return np.ascontiguousarray(normals.reshape(len(normals), -1, BLOCK).swapaxes(0, 1))


@lru_cache(maxsize=64)
def stream_draws(seed: int, stream: int, replicates: int, paths: int, dimensions: int) -> Draws:
    """Replicates of `paths` each, one after another, kept for the next batch."""
    return np.concatenate(
        [replicate_draws((seed, stream, each), paths, dimensions) for each in range(replicates)]
    )
