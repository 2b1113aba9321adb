"""The one way to compile a kernel."""

import gc
import hashlib
import pickle
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import locket
import numba
from numba.core.caching import IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from valuation.errors import RunError
from valuation.numerics.sources import source_digest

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
        # Numba watches only the kernel's own file, and would run stale code from any other.
        stamp = source_digest(function.__module__, function.__code__.co_filename)
        compiled: Any = numba.njit(function, cache=True, **_OPTIONS)
    except (OSError, RuntimeError):  # no source, or no writable folder for the cache
        return cast(Function, numba.njit(function, **_OPTIONS))
    if hasattr(compiled, "_cache"):  # absent under NUMBA_DISABLE_JIT
        name = compiled._cache._impl.filename_base
        compiled._cache._cache_file = _CheckedFiles(compiled.stats.cache_path, name, stamp)
        compiled.compile = _in_turn(compiled.compile, Path(compiled.stats.cache_path), function)
    return cast(Function, compiled)


def subroutine(function: Function, *, inline: bool = False) -> Function:
    """Compile a function that only kernels call and that allocates nothing.

    It counts no references to its arrays, which makes it quicker to compile and to call. It has
    no entry for Python, and calling it from there crashes the process: use its `py_func`.
    """
    options = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True, "forceinline": inline}
    compiled: Any = numba.njit(function, pipeline_class=_ForLinking, **options)
    if resolve := getattr(compiled, "get_call_template", None):
        # Numba would compile it once more for each constant that a caller passes.
        compiled.get_call_template = lambda given, named: resolve(
            tuple(map(numba.types.unliteral, given)), named
        )
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A subroutine that is written into each caller, so that its lanes stay in registers."""
    return subroutine(function, inline=True)


class _Unoptimised(JITCodeLibrary):
    """Numba would optimise a subroutine, and make machine code of it, again in every caller."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """Numba asks it to point the machine code, of which there is none, at its environment."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class _ForLinking(Compiler):
    """Leaves optimising to the kernel that the code is linked into."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), "subroutine")


class _CheckedFiles(IndexDataCacheFile):
    """A kernel's files on disk. Whatever is wrong with them, the kernel is compiled again.

    Machine code carries its own signature and a checksum that includes the source's stamp, so
    neither a damaged file nor an index that points to the wrong one gets it run.
    """

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            checksum, packed = super().load(key)
            if checksum == self._checksum(packed):
                saved_key, code = pickle.loads(packed)
                return code if saved_key == key else None
        return None

    def save(self, key: Any, data: Any) -> None:
        packed = self._dump((key, data))
        with suppress(OSError):  # a full disk costs the next process its time, and no more
            try:
                super().save(key, (self._checksum(packed), packed))
            except Exception:  # the index is damaged
                self.flush()
                super().save(key, (self._checksum(packed), packed))

    def _checksum(self, packed: bytes) -> bytes:
        return hashlib.sha256(self._source_stamp + packed).digest()


def _in_turn(build: Callable[[Any], Any], folder: Path, function: Function) -> Callable[[Any], Any]:
    """A process waits for another that is compiling the same kernel, and then reads the cache."""

    def build_in_turn(signature: Any) -> Any:
        with ExitStack() as stack:
            with suppress(OSError):  # without a lock, both compile
                stack.enter_context(locket.lock_file(str(folder / f"{function.__name__}.lock")))
            if gc.isenabled():  # the compiler makes millions of objects, and little garbage
                gc.disable()
                stack.callback(gc.enable)
            try:
                return build(signature)
            except (ArithmeticError, ValueError) as error:  # which would be blamed on a policy
                raise RunError(f"cannot compile {function.__name__}: {error}") from error

    return build_in_turn
