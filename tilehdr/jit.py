"""The one way in which kernels are compiled and cached."""

import hashlib
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# No fastmath: a loop's vector body and its scalar tail must round alike, or pixels would depend on the tiling.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED: dict[str, Any] = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
# A pattern, since parsing the sources would add to every start. Ruff bans the relative imports that it would miss.
_IMPORT = re.compile(r"^ *(?:from|import) (tilehdr[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_cached: list[Any] = []


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and keep the machine code where a folder is writable."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # Numba found no writable cache folder.
        dispatcher._cache = _KernelCache(function)
        _cached.append(dispatcher)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a step that only kernels call, into their loops."""
    return numba.njit(**_INLINED)(function)


def preload() -> None:
    """Load the machine code that earlier runs have cached for the kernels imported so far. It compiles nothing."""
    while _cached:
        with suppress(IndexError):  # Another thread took the last.
            dispatcher = _cached.pop(0)
            for signature in dispatcher._cache.signatures(dispatcher.targetctx.codegen()):
                dispatcher.compile(signature)


class _KernelCache(FunctionCache):
    """Numba checks only a kernel's own file, but compiles in functions and constants from all that the file imports."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._digest = _digest_with_imports(function.__module__)

    def signatures(self, codegen: Any) -> list[Any]:
        """Those that have machine code for this source and this processor."""
        return [key[0] for key in self._cache_file._load_index() if key == self._index_key(key[0], codegen)]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first import all that it can compile, which takes longer than the loading and is of no use to it.
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context) or _announce_compiling()

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        return (*super()._index_key(sig, codegen), self._digest)


@cache
def _announce_compiling() -> None:
    logging.getLogger(__name__).info("Compiling for this processor. It takes up to a minute, and later runs skip it.")


@cache
def _digest_with_imports(module: str) -> str:
    """A digest of a module's source, and of every module of tilehdr that it imports, directly or not."""
    sources: dict[str, str] = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name] = _source(name)
            waiting += _imports(sources[name])
    return hashlib.sha256("\0".join(sources[name] for name in sorted(sources)).encode()).hexdigest()


def _imports(source: str) -> Iterator[str]:
    for module, names in _IMPORT.findall(source):
        yield module
        yield from (f"{module}.{name}" for name in re.findall(r"\w+", names))  # any of them may be a module


@cache
def _source(module: str) -> str:
    """Empty for a name that is no module. Packages' `__init__` files hold nothing that is compiled."""
    file = Path(__file__).parents[1].joinpath(*module.split(".")).with_suffix(".py")
    return file.read_text("utf-8") if file.is_file() else ""
