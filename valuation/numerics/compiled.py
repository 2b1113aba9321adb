"""The one way to compile a kernel."""

import gc
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import locket
import numba
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS: dict[str, Any] = {
    "nogil": True,  # a worker must go on answering its scheduler
    # NaN and infinity keep their meaning, so that a failed price is seen and not stored.
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile on first use, and cache on disk."""
    try:
        compiled: Any = numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # no writable cache folder, as in a read-only container
        return cast(Function, numba.njit(function, **_OPTIONS))
    if hasattr(compiled, "_cache"):  # absent under NUMBA_DISABLE_JIT
        # Numba watches only the kernel's own file, and would run stale code from its neighbours.
        compiled._cache._cache_file._source_stamp = tuple(map(_last_edit, _folders(function)))
        compiled.compile = _in_turn(compiled.compile, Path(compiled.stats.cache_path), function)
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call and that allocates nothing.

    It counts no references to its arrays, which makes it quicker to compile and to call. It has
    no entry for Python, and calling it from there crashes the process: use its `py_func`.
    """
    options = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True}
    compiled: Any = numba.njit(function, **options)
    if resolve := getattr(compiled, "get_call_template", None):
        # Numba would compile it once more for each constant that a caller passes.
        compiled.get_call_template = lambda given, named: resolve(
            tuple(map(numba.types.unliteral, given)), named
        )
    return cast(Function, compiled)


def _in_turn(build: Callable[[Any], Any], folder: Path, function: Function) -> Callable[[Any], Any]:
    """A process waits for another that is compiling the same kernel, and then reads the cache."""

    def build_in_turn(signature: Any) -> Any:
        with ExitStack() as stack:
            with suppress(OSError):  # without a lock, both compile
                stack.enter_context(locket.lock_file(str(folder / f"{function.__name__}.lock")))
            if gc.isenabled():  # the compiler makes millions of objects, and little garbage
                gc.disable()
                stack.callback(gc.enable)
            return build(signature)

    return build_in_turn


def _folders(function: Function) -> list[Path]:
    """Its own, this one, and those of the compiled functions that its module imports."""
    imported: list[Any] = [each for each in function.__globals__.values() if is_jitted(each)]
    files = [each.__code__.co_filename for each in [*imported, function]]
    return sorted({Path(file).parent for file in (__file__, *files)})


@cache
def _last_edit(folder: Path) -> float:
    return max((path.stat().st_mtime for path in folder.glob("*.py")), default=0.0)
