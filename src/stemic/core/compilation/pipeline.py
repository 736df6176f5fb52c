"""Translate helpers without optimising them.

numba optimises each function, and turns it into machine code, together with all that it calls.
A helper five calls deep is so processed six times, and only the last result ever runs. This
pipeline leaves that work to the function at the top. It leans on numba's internals, so other
versions of numba than the known ones take the ordinary pipeline, which is only slower to compile.
"""

from typing import Any

import numba

_OLDEST_KNOWN = (0, 61)
_NEWEST_KNOWN = (0, 68)


def helper_options() -> dict[str, Any]:
    """Return the options of `numba.njit` for a function that only compiled code calls."""
    if _OLDEST_KNOWN <= numba.version_info.short <= _NEWEST_KNOWN:
        return {"pipeline_class": _deferring_compiler()}
    return {}


def _deferring_compiler() -> type:
    from numba.core import codegen, compiler, compiler_machinery, typed_passes

    class UnoptimisedLibrary(codegen.JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    @compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
    class LowerOnly(typed_passes.NativeLowering):
        _name = "stemic_lower_only"

        def run_pass(self, state: Any) -> bool:
            name = state.func_id.func_qualname
            state.library = UnoptimisedLibrary(state.targetctx.codegen(), name)
            state.flags.no_compile = True
            super().run_pass(state)
            # numba knows a callee by its entry point, which must be a built-in and unique. This
            # one raises a TypeError if Python calls it with arguments.
            entry_point = object().__sizeof__
            state.targetctx.insert_user_function(entry_point, state.cr.fndesc, [state.library])
            state.cr = state.cr._replace(cfunc=entry_point)
            return True

    class DeferringCompiler(compiler.CompilerBase):
        def define_pipelines(self) -> list[Any]:
            manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
            manager.passes = [
                (LowerOnly if stage is typed_passes.NativeLowering else stage, description)
                for stage, description in manager.passes
            ]
            manager.finalize()
            return [manager]

    return DeferringCompiler
