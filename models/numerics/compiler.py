"""Make the first compilation shorter, by finishing only the kernels that Python calls."""

from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

TRIED = ((0, 65), (0, 68))
"""The first and last versions of Numba with which ``_ForLinking``, which leans on its insides, is used."""


class _Unfinished(JITCodeLibrary):
    """Code that is only ever linked into its callers, which optimise it and make machine code of it.

    Numba would do both for every function on its own, and again at each level of callers above it.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _ForLinking(Compiler):
    """Numba's compiler, for a function that only other compiled functions call."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.state.library = _Unfinished(self.state.targetctx.codegen(), "for_linking")
        self.state.flags.no_compile = True

    def compile_extra(self, function: Any) -> Any:
        # Numba tells compiled functions apart by a built-in that enters each. This one is never called.
        compiled = super().compile_extra(function)._replace(entry_point=object().__sizeof__)
        compiled.target_context.insert_user_function(
            compiled.entry_point, compiled.fndesc, [compiled.library]
        )
        return compiled


def for_kernels_only() -> dict[str, Any]:
    """Numba's options for a function that Python will not call."""
    is_tried = TRIED[0] <= tuple(numba.version_info[:2]) <= TRIED[1]
    return {"no_cpython_wrapper": True} | ({"pipeline_class": _ForLinking} if is_tried else {})
