"""The decorator for numba kernels."""

import hashlib
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import UserProvidedCacheLocator
from numba.extending import typeof_impl

from spaam_core.runtime.parts import FAST_MATH

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T", bound=tuple[Any, ...])

COMPILE_NOTICE = "The first run compiles the tracker, which takes a minute or two."

# numba's type stubs know only some of its options.
_config: Any = numba.config
_njit: Any = numba.njit


def kernel(function: F) -> F:
    """Compile on first use, release the GIL, and cache the machine code on disk."""
    return _compile(function)


def lean(function: F) -> F:
    """A kernel that allocates no arrays, and so runs without reference counts on those it is given."""
    return _compile(function, _nrt=False)


class _Pretyped(tuple[Any, ...]):
    __slots__ = ()
    _numba_type_: Any
    _asdict = property()  # By its absence numba does not know a named tuple, and so asks for the type.


typeof_impl.register(_Pretyped)(lambda value, context: value._numba_type_)


class SameType:
    """Spares kernels from finding the type of a large named tuple anew, which takes longer than many do.

    Every tuple that it is given must have the same kinds of arrays as the first.
    """

    def __init__(self) -> None:
        self._class: Any = None

    def __call__(self, value: T) -> T:
        self._class = self._class or _pretyped(numba.typeof(value))
        return cast(T, tuple.__new__(self._class, value))


@cache
def _pretyped(kind: Any) -> type:
    return type(kind.instance_class.__name__, (_Pretyped, kind.instance_class), {"_numba_type_": kind})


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


class _SharedLocator(UserProvidedCacheLocator):
    """The cache's folder is named for the source, so every copy of that source can use it."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return Path(py_file).parent.name

    def get_source_stamp(self) -> int:
        return 0


def _compile(function: F, **options: bool) -> F:
    if _config.DISABLE_JIT:
        return function
    # numba checks only a kernel's own file before it reuses cached code, although that code holds copies
    # of kernels from other files. A folder for each state of those files keeps stale code out.
    configured, locators = _config.CACHE_DIR, _config.CACHE_LOCATOR_CLASSES
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = configured or Path(home, "spaam", "kernels")
    _config.CACHE_DIR = str(Path(root, _digest(function.__module__)))
    _config.CACHE_LOCATOR_CLASSES = f"{__name__}.{_SharedLocator.__name__}"
    try:
        compiled = _njit(
            nogil=True, no_cfunc_wrapper=True, error_model="numpy", fastmath=FAST_MATH, **options
        )(function)
        with suppress(RuntimeError):  # With nowhere to write, each process compiles for itself.
            compiled.enable_caching()
        return cast(F, compiled)
    finally:
        _config.CACHE_DIR, _config.CACHE_LOCATOR_CLASSES = configured, locators


def _digest(module: str) -> str:
    """A hash of a module's source, of all that it imports from spaam, and of what that is IMPLEMENTED_IN."""
    modules: set[str] = set()
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in modules:
            modules.add(name)
            waiting += _read(name)[1]
    return hashlib.sha256("".join(_read(name)[0] for name in sorted(modules)).encode()).hexdigest()[:16]


@cache
def _read(module: str) -> tuple[str, list[str]]:
    """A module's source, and the modules that it depends on. No kernel uses what a package itself gives."""
    root = Path(__file__).parents[2]
    path = root.joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_text("utf-8") if path.exists() else ""
    needs = re.findall(r"^from (spaam_[\w.]+) import", source, re.MULTILINE)
    for package in re.findall(r'^IMPLEMENTED_IN = "([\w.]+)"', source, re.MULTILINE):
        needs += [f"{package}.{file.stem}" for file in root.joinpath(*package.split(".")).glob("*.py")]
    return source, needs
