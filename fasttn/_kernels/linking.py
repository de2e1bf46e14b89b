"""Subroutines that are optimised once, inside the kernel that calls them.

Numba optimises each function and makes machine code of it, and does both again in every caller.
Skipping that for functions that never run alone takes a third off the first run. It reaches into
Numba, so other releases than the tested ones take the usual way.
"""

from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler

IS_TESTED_NUMBA = numba.version_info.short == (0, 68)


class _LinkOnlyLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # Numba writes each function's environment to a global, which is all that must exist.
        names = (variable.name for variable in self._final_module.global_variables)
        text = "".join(f'@"{n}" = common global i64 0\n' for n in names if "NumbaEnv" in n)
        self._stub = llvm.parse_assembly(text)
        self._codegen._add_module(self._stub)
        self._finalize_specific()
        self._finalized = True


class LinkOnlyCompiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), "subroutine")
