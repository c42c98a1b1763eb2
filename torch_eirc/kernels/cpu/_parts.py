"""Functions that are typed on their own, but become machine code only inside a kernel.

Under `numba.njit` each would be optimised and emitted, and then again within every caller up to the
kernel. It would also be compiled anew for each integer constant that it is given.
"""

import functools
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.registry import cpu_target
from numba.extending import intrinsic

Function = Callable[..., Any]

_OPTIONS = {
    "nopython": True,
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
}


class _Optimised(JITCodeLibrary):
    """LLVM code for callers to link in. It never reaches the execution engine."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Unoptimised(_Optimised):
    def _optimize_final_module(self) -> None:
        """Left to the kernel."""


def linked(name: str, choose: Function, optimised: bool = False, **options: Any) -> Any:
    """What a kernel calls to run the function that `choose` returns for the arguments' types."""

    @functools.cache
    def compiled(*kinds: Any) -> Any:
        flags, typing, target = Flags(), cpu_target.typing_context, cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, _OPTIONS | options)
        flags.no_compile = True
        library = (_Optimised if optimised else _Unoptimised)(target.codegen(), name)
        return compile_extra(typing, target, choose(*kinds), kinds, None, flags, {}, library)

    def call(typing: Any, *kinds: Any) -> Any:
        result = compiled(*map(types.unliteral, kinds))
        own = result.signature

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            arguments = cgutils.unpack_tuple(builder, values[0])
            return context.call_internal(builder, result.fndesc, own, arguments)

        return own.return_type(types.StarArgTuple.from_types(own.args)), generate

    call.__name__ = name  # for Numba's error messages
    return intrinsic(call)
