"""Vectors of numbers that a kernel works on at once. LLVM maps them to whatever the processor has.

`+`, `-`, `*` and `/` work lane by lane, also with a plain number.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


class Vector(numba.types.Type):  # type: ignore[misc]
    """The type of `width` floating-point numbers of the Numba type `number`."""

    def __init__(self, number: Any, width: int) -> None:
        self.number, self.width = number, width
        super().__init__(name=f"Vector({number}, {width})")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.number == numba.float32 else ir.DoubleType(), self.width)

    def widened(self, context: Any, builder: Any, value: Any, kind: Any) -> Any:
        """A vector as it is, and a number in every lane."""
        if kind == self:
            return value
        number = context.cast(builder, value, kind, self.number)
        first = builder.insert_element(self.llvm(ir.Undefined), number, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), self.width)(0))

    def operation(self, emit: Callable[..., Any], result: Any = None) -> Any:
        """A function of two vectors or numbers, from what `emit(builder, a, b)` writes."""

        def typed(_: Any, a: Any, b: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                pairs = zip(values, signature.args, strict=True)
                return emit(builder, *(self.widened(context, builder, *pair) for pair in pairs))

            return (result or self)(a, b), generate

        return intrinsic(typed)

    def larger(self) -> Any:
        """The function that takes the larger of two, in each lane."""
        return self.operation(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@register_model(Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


def _define(symbol: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (
            signature.return_type.widened(context, builder, *pair)
            for pair in zip(values, signature.args, strict=True)
        )
        return getattr(builder, instruction)(a, b, flags=["contract"])

    @type_callable(symbol)  # type: ignore[untyped-decorator]
    def typed(_: Any) -> Callable[[Any, Any], Any]:
        return lambda a, b: next((one for one in (a, b) if isinstance(one, Vector)), None)

    for kinds in ((Vector, Vector), (Vector, numba.types.Number), (numba.types.Number, Vector)):
        lower_builtin(symbol, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
