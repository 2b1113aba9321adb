"""Eight floats at once, for kernels whose loops are too short for the auto-vectoriser.

Inside a kernel, lanes add, subtract and multiply with each other and with numbers. LLVM maps them
to the widest registers that the processor has. Nothing here checks bounds or runs outside a kernel.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 8
Lanes = Any  # a type only to numba

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, cgutils.int32_t(0))
    return builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None)
    )


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    pairs = [(_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes)]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (_as_vector(builder, value) for value in values)
        return getattr(builder, instruction)(left, right, flags=_FLAGS)

    for each in operators:
        cases = [_lanes(*pair) for pair in pairs]
        infer_global(each)(type("LanesOperator", (ConcreteTemplate,), {"cases": cases}))
        for pair in pairs:
            lower_builtin(each, *pair)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    table = context.make_array(signature.args[0])(context, builder, values[0])
    width = builder.extract_value(table.shape, 1)
    offset = builder.add(builder.mul(values[1], width), values[2])
    return builder.bitcast(builder.gep(table.data, [offset]), _VECTOR.as_pointer())


@intrinsic
def _load(typing: Any, table: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _lanes(table, types.intp, types.intp), generate


@intrinsic
def _store(typing: Any, table: Any, row: Any, column: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, signature, values), align=8)

    return types.void(table, types.intp, types.intp, _lanes), generate


@intrinsic
def _repeat(typing: Any, value: Any) -> Any:
    return _lanes(types.float64), lambda context, builder, _, values: _as_vector(builder, *values)


@intrinsic
def _clip(typing: Any, value: Any, low: Any, high: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, low, high = (_as_vector(builder, each) for each in values)
        value = builder.select(builder.fcmp_ordered("<", value, low), low, value)
        return builder.select(builder.fcmp_ordered(">", value, high), high, value)

    return _lanes(_lanes, types.float64, types.float64), generate


@intrinsic
def _total(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
        name = f"llvm.vector.reduce.fadd.v{LANES}f64"
        reduce = cgutils.get_or_insert_function(builder.module, shape, name)
        return builder.call(reduce, [ir.DoubleType()(0.0), *values], fastmath=("reassoc",))

    return types.float64(_lanes), generate


load: Any = _load  # load(table, row, column): from that cell on, in a C-ordered float64 table
store: Any = _store  # store(table, row, column, lanes)
repeat: Any = _repeat  # repeat(number): the number in every lane
clip: Any = _clip  # clip(lanes, low, high)
total: Any = _total  # total(lanes): their sum
