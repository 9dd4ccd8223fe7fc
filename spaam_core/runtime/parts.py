"""Parts of kernels: functions that are merged into their callers, and run as plain Python outside them.

numba's own `register_jitable` compiles a part anew for each kind of caller and each width of integer, and
makes machine code of it that nothing calls. Here a part is translated once, and only kernels are finished.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from numba import types
from numba.core import compiler, registry
from numba.core.cpu import FastMathOptions
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

F = TypeVar("F", bound=Callable[..., Any])

# Reordered arithmetic is allowed; assuming that there are no infinities is not.
FAST_MATH = {"nsz", "arcp", "contract", "reassoc"}


def inlined(function: F) -> F:
    """A part that must not allocate arrays. Kernels pass it every argument, and by position."""
    return _stand_for(function, lambda kinds: function)


def dispatched(function: F) -> F:
    """A part that calls the method of its name on its first argument, a named tuple."""
    return _stand_for(function, lambda kinds: getattr(kinds[0].instance_class, function.__name__))


def folded(method: str) -> Callable[..., Any]:
    """`fold(parts, tracks, subject, value)` passes a value through each part that has this method."""

    @cache
    def unroll(parts: Any) -> Any:  # numba cannot loop over a tuple of mixed types.
        steps = {f"step{k}": getattr(part.instance_class, method, None) for k, part in enumerate(parts)}
        used = [k for k in range(len(parts)) if steps[f"step{k}"]]
        calls = "".join(f" value = step{k}(parts[{k}], tracks, subject, value)\n" for k in used)
        exec(f"def fold(parts, tracks, subject, value):\n{calls} return value", steps)
        return steps["fold"]

    def fold(parts: Any, tracks: Any, subject: Any, value: Any) -> Any:
        for part in parts:
            value = getattr(part, method)(tracks, subject, value) if hasattr(part, method) else value
        return value

    return _stand_for(fold, lambda kinds: unroll(kinds[0]))


def _stand_for(function: F, choose: Callable[[Any], Any]) -> F:
    """In kernels, let `function` mean the one that is chosen by the types of its arguments."""

    class Template(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, named: Any) -> Any:
            kinds = tuple(types.int64 if isinstance(k, types.Integer) else types.unliteral(k) for k in kinds)
            return _translate(choose(kinds), kinds).signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = _translate(choose(signature.args), tuple(signature.args))
        context.add_linking_libs([part.library])
        return context.call_internal(builder, part.fndesc, signature, values)

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(call)
    return function


@cache
def _translate(function: Any, kinds: Any) -> Any:
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.forceinline = True
    flags.nrt, flags.error_model, flags.fastmath = False, "numpy", FastMathOptions(FAST_MATH)
    target = registry.cpu_target
    library = target.target_context.codegen().create_library(function.__qualname__)
    # These steps of numba's are left to the kernel. If it renames them, compiling merely takes longer.
    library._finalize_final_module = lambda: setattr(library, "_finalized", True)
    library._optimize_final_module = lambda: None
    library._optimize_functions = lambda module: setattr(module, "data_layout", library.codegen._data_layout)
    return compiler.compile_extra(
        target.typing_context, target.target_context, function, kinds, None, flags, {}, library
    )
