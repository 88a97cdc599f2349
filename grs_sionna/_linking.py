"""Compiling a kernel together with the kernels that it calls.

Numba would optimise each of those, make machine code and a Python entry for it, and then do it all again as a
part of every caller. Here they are only translated, and optimised once in the kernel that Python calls.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler, registry
from numba.core.imputils import lower_constant
from numba.core.typing import templates
from numba.extending import models, register_model

from grs_sionna._first_call import compiling


class _Text(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Program(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A kernel with its own copy of all that it calls, so that no rounding depends on what else is loaded."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and function.name.startswith("_Z"):
                function.linkage = binding.Linkage.internal
        self._optimise()

    def _optimise(self) -> None:
        super()._optimize_final_module()


class _LeanProgram(_Program):
    def _optimise(self) -> None:
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class Pipeline(compiler.Compiler):  # type: ignore[misc]
    """Compiles a kernel that Python calls."""

    program = _Program

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.program(self.state.targetctx.codegen(), function.__name__)
        self.state.library.enable_object_caching()
        with compiling():
            return super().compile_extra(function)


class LeanPipeline(Pipeline):
    """Leaves the loops as they are written."""

    program = _LeanProgram


class Callee(numba.types.Callable, numba.types.Dummy):  # type: ignore[misc]
    """The type that a function has in the kernels that call it. `options` are those of `numba.njit`."""

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        self._function, self._options = function, {"nopython": True, **options}
        self._signatures: dict[tuple[Any, ...], Any] = {}
        super().__init__(f"{function.__module__}.{function.__qualname__}")

    @property
    def key(self) -> Any:
        return self._function

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        parameters = inspect.signature(self._function)
        bound = parameters.bind(*arguments, **dict(keywords))
        if len(bound.args) < len(parameters.parameters):
            raise TypeError(f"a kernel must pass all arguments of {self.name}")
        kinds = tuple(map(numba.types.unliteral, bound.args))
        if kinds not in self._signatures:
            self._signatures[kinds] = self._translate(kinds).replace(pysig=parameters)
        return self._signatures[kinds]

    def get_call_signatures(self) -> tuple[list[Any], bool]:
        return list(self._signatures.values()), True

    def get_impl_key(self, signature: Any) -> Any:
        return self

    def _translate(self, kinds: tuple[Any, ...]) -> Any:
        flags, cpu = compiler.Flags(), registry.cpu_target
        cpu.options.parse_as_flags(flags, self._options)
        flags.no_compile = flags.no_cpython_wrapper = True
        target = cpu.target_context
        text = _Text(target.codegen(), self.name)
        done = compiler.compile_extra(
            cpu.typing_context, target, self._function, kinds, None, flags, {}, text
        )
        target.insert_user_function(self, done.fndesc, [text])
        return done.signature


register_model(Callee)(models.OpaqueModel)
lower_constant(Callee)(lambda context, *_: context.get_dummy_value())

METHODS: dict[tuple[str, str], Callee] = {}
"""The methods of named tuples that kernels may call, by module and qualified name."""


@templates.infer_getattr
class _Methods(templates.AttributeTemplate):  # type: ignore[misc]
    key = numba.types.BaseNamedTuple

    def generic_resolve(self, owner: Any, name: str) -> Any:
        home = owner.instance_class
        if (found := METHODS.get((home.__module__, f"{home.__qualname__}.{name}"))) is None:
            return None
        callee = found

        class Bound(templates.AbstractTemplate):  # type: ignore[misc]
            key = callee

            def generic(self, arguments: Any, keywords: Any) -> Any:
                return callee.get_call_type(self.context, (owner, *arguments), keywords).as_method()

        return numba.types.BoundFunction(Bound, owner)
