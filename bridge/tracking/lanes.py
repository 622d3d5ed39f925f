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
NARROW = 16
"""With the path length a step needs more registers, and a block is quicker in parts of so many lanes."""

Lanes = Any
"""For annotations: in compiled code, `LANES` or `NARROW` numbers."""

_FUSING = ("contract",)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, count: int) -> None:
        super().__init__(name=f"Lanes{count}")
        self.count = count


@register_model(_LanesType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.DoubleType(), numba_type.count))


def _lanes_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _LanesType)), None)


def _of_lanes(build: Callable[..., Any], *kinds: Any) -> tuple[Any, Any]:
    """The signature and the code of a function of lanes. Its other arguments are spread over as many."""
    lanes = _lanes_among(*kinds)

    def spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
        if kind == lanes:
            return value
        number = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(context.get_value_type(lanes)(ir.Undefined), number, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.count)(None))

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *(spread(context, builder, *each) for each in zip(values, kinds, strict=True)))

    return lanes(*kinds), code


def _add_operator(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _of_lanes(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FUSING), a, b)

    for each in operators:
        overload(each, inline="always")(lambda a, b: _lanes_among(a, b) and (lambda a, b: apply(a, b)))


_add_operator("fadd", operator.add, operator.iadd)
_add_operator("fsub", operator.sub, operator.isub)
_add_operator("fmul", operator.mul, operator.imul)
_add_operator("fdiv", operator.truediv, operator.itruediv)


def _function(name: str) -> Any:
    def call(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(x.type, [x.type])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{x.type.count}f64")
        return builder.call(function, [x])

    return intrinsic(lambda _, x: _of_lanes(call, x))


sin, cos, exp = map(_function, ("sin", "cos", "exp"))


@intrinsic
def spread(_: Any, number: Any, like: Any) -> Any:
    """The same number in as many lanes as `like` has."""
    return _of_lanes(lambda builder, x, _: x, number, like)


@intrinsic
def nan_where_above(_: Any, value: Any, size: Any, limit: Any) -> Any:
    """`value`, with NaN in the lanes in which `size` is above `limit`."""

    def build(builder: Any, value: Any, size: Any, limit: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", size, limit), value.type(float("nan")), value)

    return _of_lanes(build, value, size, limit)


def _lanes_of(block: Any) -> Any:
    return _LanesType(LANES if block.layout == "C" else NARROW)


def _row_of(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    vector = context.get_value_type(_lanes_of(signature.args[0]))
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(LANES))]), vector.as_pointer())


@intrinsic
def load(_: Any, block: Any, row: Any) -> Any:
    """A row of a contiguous array [row, lane], or of a view of `NARROW` of its lanes."""
    return _lanes_of(block)(block, row), lambda *call: call[1].load(_row_of(*call), align=8)


@intrinsic
def store(_: Any, block: Any, row: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row_of(context, builder, signature, arguments), align=8)

    return types.none(block, row, value), code
