"""A Numba type for one coordinate of a block of particles, on which arithmetic acts for all of them at once.

It is a vector of LLVM's, so a block stays in the processor's registers from step to step. Loops over arrays
would load and store it for each step, which takes several times as long as the arithmetic.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 32 if binding.get_host_cpu_features().get("avx512f") else 16
"""Four registers for each coordinate hide the latency of a step's chain of operations."""

Lanes = Any
"""For annotations: in compiled code, `LANES` numbers."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSING = ("contract",)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name=f"Lanes{LANES}")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _LanesType()


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A number for all lanes. Lanes stay as they are."""
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _of_lanes(build: Callable[..., Any], *kinds: Any) -> tuple[Any, Any]:
    """The signature and the code of a function whose arguments are all spread over the lanes."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return build(
            builder, *(_spread(context, builder, *each) for each in zip(arguments, kinds, strict=True))
        )

    return _LANES(*kinds), code


def _add_operator(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _of_lanes(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FUSING), a, b)

    for each in operators:
        overload(each, inline="always")(lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None)


_add_operator("fadd", operator.add, operator.iadd)
_add_operator("fsub", operator.sub, operator.isub)
_add_operator("fmul", operator.mul, operator.imul)
_add_operator("fdiv", operator.truediv, operator.itruediv)


def _function(name: str) -> Any:
    def call(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), [x]
        )

    return intrinsic(lambda _, x: _of_lanes(call, x))


sin, cos, exp = map(_function, ("sin", "cos", "exp"))


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """The same number in all lanes."""
    return _of_lanes(lambda builder, x: x, number)


@intrinsic
def nan_where_above(_: Any, value: Any, size: Any, limit: Any) -> Any:
    """`value`, with NaN in the lanes in which `size` is above `limit`."""

    def build(builder: Any, value: Any, size: Any, limit: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", size, limit), _VECTOR([float("nan")] * LANES), value)

    return _of_lanes(build, value, size, limit)


def _row_of(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(LANES))]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, block: Any, row: Any) -> Any:
    """A row of a contiguous array [row, lane]."""
    return _LANES(block, row), lambda *call: call[1].load(_row_of(*call), align=8)


@intrinsic
def store(_: Any, block: Any, row: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row_of(context, builder, signature, arguments), align=8)

    return types.none(block, row, value), code
