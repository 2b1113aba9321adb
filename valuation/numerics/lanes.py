"""Eight floats at once, for kernels whose loops are too short for the auto-vectoriser.

Inside a kernel, lanes add, subtract, multiply and divide with each other and with numbers. LLVM
maps them to the widest registers that the processor has. `larger`, `smaller` and `if_above` also
take plain numbers, so one function can serve a path and a grid. Nothing here checks bounds or runs
outside a kernel.

Lanes of single precision come from `single`, or from `get` on `pointers.singles`. They have only
the arithmetic and `put`.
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

_VECTOR, _SHORT_VECTOR = (ir.VectorType(each(), LANES) for each in (ir.DoubleType, ir.FloatType))
_FLAGS = ("contract",)


class _LanesType(types.Type):
    def __init__(self, name: str, vector: Any) -> None:
        super().__init__(name=name)
        self.vector = vector


_lanes, _singles = _LanesType("Lanes", _VECTOR), _LanesType("Singles", _SHORT_VECTOR)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, lanes_type.vector)


def _as_vector(builder: Any, value: Any, vector: Any = _VECTOR) -> Any:
    if value.type == vector:
        return value
    value = value if value.type == vector.element else builder.fptrunc(value, vector.element)
    first = builder.insert_element(ir.Constant(vector, ir.Undefined), value, cgutils.int32_t(0))
    return builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None)
    )


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    mixed = (_lanes, types.float64), (_singles, types.float32), (_singles, types.float64)
    cases = [_lanes(_lanes, _lanes), _singles(_singles, _singles)]
    cases += [pair[0](*pair[::order]) for pair in mixed for order in (1, -1)]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (_as_vector(builder, each, signature.return_type.vector) for each in values)
        return getattr(builder, instruction)(left, right, flags=_FLAGS)

    for each in operators:
        infer_global(each)(type("LanesOperator", (ConcreteTemplate,), {"cases": cases}))
        for number in (_LanesType, types.Float):
            lower_builtin(each, _LanesType, number)(generate)
        lower_builtin(each, types.Float, _LanesType)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")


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


def _held_in(cells: Any) -> Any:
    return _singles if cells.dtype == types.float32 else _lanes


def _cell(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = _held_in(signature.args[0]).vector
    return builder.bitcast(builder.gep(values[0], [values[1]]), vector.as_pointer())


@intrinsic
def _get(typing: Any, cells: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_cell(context, builder, signature, values), align=4)

    return _held_in(cells)(cells, types.intp), generate


@intrinsic
def _put(typing: Any, cells: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _cell(context, builder, signature, values), align=4)

    return types.void(cells, types.intp, _held_in(cells)), generate


def _window(start: int) -> Any:
    places = ir.Constant(ir.VectorType(cgutils.int32_t, LANES), list(range(start, start + LANES)))

    def typed(typing: Any, first: Any, second: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda _, builder, __, both: builder.shuffle_vector(
            *both, places
        )

    return intrinsic(typed)


@intrinsic
def _repeat(typing: Any, value: Any) -> Any:
    return _lanes(types.float64), lambda context, builder, _, values: _as_vector(builder, *values)


@intrinsic
def _single(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(builder, values[0], _SHORT_VECTOR)

    return _singles(types.float64), generate


def _choice(operands: tuple[Any, ...], pick: tuple[int, int, int, int]) -> Any:
    """`operands[c] if operands[a] > operands[b] else operands[d]`, where `pick` is a, b, c, d."""
    kinds = [_lanes if each == _lanes else types.float64 for each in operands]
    wide = _lanes in kinds

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (_as_vector(builder, values[at]) if wide else values[at] for at in pick)
        return builder.select(builder.fcmp_ordered(">", a, b), c, d)

    return (_lanes if wide else types.float64)(*kinds), generate


@intrinsic
def _larger(typing: Any, first: Any, second: Any) -> Any:
    return _choice((first, second), (1, 0, 1, 0))


@intrinsic
def _smaller(typing: Any, first: Any, second: Any) -> Any:
    return _choice((first, second), (0, 1, 1, 0))


@intrinsic
def _if_above(typing: Any, value: Any, level: Any, above: Any, otherwise: Any) -> Any:
    return _choice((value, level, above, otherwise), (0, 1, 2, 3))


@intrinsic
def _clip(typing: Any, value: Any, low: Any, high: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, low, high = (_as_vector(builder, each) for each in values)
        value = builder.select(builder.fcmp_ordered("<", value, low), low, value)
        return builder.select(builder.fcmp_ordered(">", value, high), high, value)

    return _lanes(_lanes, types.float64, types.float64), generate


def _call(builder: Any, name: str, result: Any, values: list[Any], *flags: str) -> Any:
    shape = ir.FunctionType(result, [each.type for each in values])
    function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, values, fastmath=flags)


def _each(name: str) -> Any:
    def typed(typing: Any, value: Any) -> Any:
        return _lanes(_lanes), lambda _, builder, __, values: _call(builder, name, _VECTOR, values)

    return intrinsic(typed)


def _reduction(name: str, flag: str, *start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"vector.reduce.{name}", ir.DoubleType(), [*start, *values], flag)

    def typed(typing: Any, value: Any) -> Any:
        return types.float64(_lanes), generate

    return intrinsic(typed)


@intrinsic
def _lane(typing: Any, value: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(_lanes, types.intp), generate


@intrinsic
def _lanes_of(typing: Any, numbers: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for place in range(LANES):
            number = builder.extract_value(values[0], place)
            vector = builder.insert_element(vector, number, cgutils.int32_t(place))
        return vector

    return _lanes(types.UniTuple(types.float64, LANES)), generate


_BITS = ir.VectorType(ir.IntType(64), LANES)
_MANTISSA = 52
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of √½


def _bits(number: int) -> Any:
    return ir.Constant(_BITS, [number] * LANES)


@intrinsic
def _split(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], _BITS)
        power = builder.ashr(builder.sub(bits, _bits(_ROOT_HALF)), _bits(_MANTISSA))
        rest = builder.bitcast(builder.sub(bits, builder.shl(power, _bits(_MANTISSA))), _VECTOR)
        parts = [rest, builder.sitofp(power, _VECTOR)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_lanes, 2)(_lanes), generate


load: Any = _load  # load(table, row, column): from that cell on, in a C-ordered float64 table
store: Any = _store  # store(table, row, column, lanes)
get: Any = _get  # get(cells, at) and put(cells, at, lanes): the same through `pointers.floats`
put: Any = _put
one_before: Any = _window(LANES - 1)  # one_before(previous, these): each lane's neighbour
two_before: Any = _window(LANES - 2)
three_before: Any = _window(LANES - 3)
one_after: Any = _window(1)  # one_after(these, next)
two_after: Any = _window(2)
three_after: Any = _window(3)
repeat: Any = _repeat  # repeat(number): the number in every lane
single: Any = _single  # the same in single precision
lanes_of: Any = _lanes_of  # lanes_of(a tuple of LANES floats)
lane: Any = _lane  # lane(lanes, place): one of them
clip: Any = _clip  # clip(lanes, low, high)
larger: Any = _larger  # larger(first, second); NaN where the first is
smaller: Any = _smaller
if_above: Any = _if_above  # if_above(value, level, this, otherwise)
split: Any = _split  # split(lanes above 0): m from √½ to √2, and n, that make m × 2ⁿ
sqrt: Any = _each("sqrt")
floor: Any = _each("floor")
absolute: Any = _each("fabs")
total: Any = _reduction("fadd", "reassoc", ir.DoubleType()(0.0))  # total(lanes): their sum
greatest: Any = _reduction("fmax", "nnan")
least: Any = _reduction("fmin", "nnan")
