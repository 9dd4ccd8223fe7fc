"""The decorator for numba kernels."""

import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

COMPILE_NOTICE = "The first run compiles the tracker, which takes a minute or two."

# Reordered arithmetic is allowed; assuming that there are no infinities is not.
_FAST_MATH = {"nsz", "arcp", "contract", "reassoc"}
# numba's type stubs know only some of its options.
_config: Any = numba.config
_njit: Any = numba.njit
_digests: dict[str, str] = {}


def kernel(function: F) -> F:
    """Compile on first use, release the GIL, and cache the machine code on disk."""
    return _compile(function)


def inlined(function: F) -> F:
    """Part of a kernel: it is merged into its callers, and must not allocate arrays.

    Called from Python it runs as plain Python, which spares compiling an entry point for it.
    """
    return register_jitable(forceinline=True, _nrt=False, error_model="numpy", fastmath=_FAST_MATH)(function)


def scan(function: F) -> F:
    """A kernel that allocates no arrays, and so runs without reference counts on those it is given."""
    return _compile(function, _nrt=False)


class _FirstCompile(event.Listener):
    def __init__(self, say: Callable[[str], object]) -> None:
        self._say, self._said = say, False

    def on_start(self, event: event.Event) -> None:
        if not self._said:
            self._said = True
            self._say(COMPILE_NOTICE)

    def on_end(self, event: event.Event) -> None:
        """Only the start is news."""


@contextmanager
def explaining_the_wait(say: Callable[[str], object]) -> Iterator[None]:
    """Say once that kernels are being compiled. With all of them in the cache, say nothing."""
    with event.install_listener("numba:compile", _FirstCompile(say)):
        yield


def _compile(function: F, **options: bool) -> F:
    if _config.DISABLE_JIT:
        return function
    # numba checks only a kernel's own file before it reuses cached code, although that code holds copies
    # of kernels from other files. A folder for each state of those files keeps stale code out.
    configured = _config.CACHE_DIR
    root = configured or Path(
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "spaam", "kernels"
    )
    _config.CACHE_DIR = str(Path(root, _digest(function.__module__)))
    try:
        compiled = _njit(
            nogil=True, no_cfunc_wrapper=True, error_model="numpy", fastmath=_FAST_MATH, **options
        )(function)
        with suppress(RuntimeError):  # With nowhere to write, each process compiles for itself.
            compiled.enable_caching()
        return cast(F, compiled)
    finally:
        _config.CACHE_DIR = configured


def _digest(module_name: str) -> str:
    """A hash of a module's source and of the spaam modules from which it imports names."""
    if module_name not in _digests:
        source = Path(sys.modules[module_name].__file__ or "").read_text("utf-8")
        digest = hashlib.sha256(source.encode())
        for name in re.findall(r"^from (spaam_[\w.]+) import", source, re.MULTILINE):
            if not hasattr(sys.modules[name], "__path__"):  # No kernel uses what a package itself gives.
                digest.update(_digest(name).encode())
        _digests[module_name] = digest.hexdigest()[:16]
    return _digests[module_name]
