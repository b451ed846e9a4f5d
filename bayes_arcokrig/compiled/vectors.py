"""The processor's vectors as Numba types.

*Lanes* are the WIDTH doubles of one register. A *tile* is four of those, end to end, which gives
the processor four independent chains of work. In arithmetic a number stands for a vector of copies,
and lanes stand for a tile of four copies. Loops reach memory through addresses, with no checks.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from bayes_arcokrig.compiled.jit import processor
from bayes_arcokrig.compiled.tables import ROWS

_FEATURES = processor()[2].split(",")
WIDTH = 8 if "+avx512f" in _FEATURES else 4 if "+avx" in _FEATURES else 2
TILE = ROWS * WIDTH
# Points are worked on in batches of this many tiles, which keeps their coordinates in the cache.
BATCH_TILES = 4
BATCH = BATCH_TILES * TILE

# For annotations. These exist only in compiled code.
Lanes: TypeAlias = Any
Tile: TypeAlias = Any
Address: TypeAlias = Any

_INT = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


class _Address(types.CPointer):
    def __init__(self, dtype: Any) -> None:
        super().__init__(dtype)
        self.name = f"Address({dtype})"


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, own: _Vector) -> None:
        element = manager.lookup(own.dtype).get_value_type()
        super().__init__(manager, own, ir.VectorType(element, own.count))


register_model(_Address)(models.PointerModel)


class Traced:
    """A vector while an `operation` is being compiled. Arithmetic on it writes instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def instruction(self, name: str, *operands: Any) -> "Traced":
        return Traced(self.builder, getattr(self.builder, name)(*map(self._raw, operands)))

    def function(self, name: str, *operands: Any) -> "Traced":
        """One of LLVM's own."""
        own, values = self.value.type, [*map(self._raw, operands)]
        return Traced(self.builder, _call(self.builder, f"{name}.{_suffix(own)}", own, values))

    def as_integers(self) -> "Traced":
        """The same bits."""
        return self._cast(ir.IntType(64))

    def as_doubles(self) -> "Traced":
        return self._cast(ir.DoubleType())

    def __add__(self, other: Any) -> "Traced":
        return self.instruction("fadd", self, other)

    def __sub__(self, other: Any) -> "Traced":
        return self.instruction("fsub", self, other)

    def __rsub__(self, other: Any) -> "Traced":
        return self.instruction("fsub", other, self)

    def __mul__(self, other: Any) -> "Traced":
        return self.instruction("fmul", self, other)

    def __truediv__(self, other: Any) -> "Traced":
        return self.instruction("fdiv", self, other)

    def __neg__(self) -> "Traced":
        return self.instruction("fneg", self)

    def __abs__(self) -> "Traced":
        return self.function("fabs", self)

    def __lt__(self, other: Any) -> "Traced":
        return Traced(self.builder, self.builder.fcmp_ordered("<", self.value, self._raw(other)))

    def __gt__(self, other: Any) -> "Traced":
        return Traced(self.builder, self.builder.fcmp_ordered(">", self.value, self._raw(other)))

    def where(self, condition: "Traced", otherwise: Any) -> "Traced":
        """Itself where a comparison holds. None holds for NaN."""
        return self.instruction("select", condition, self, otherwise)

    def unless(self, condition: "Traced", instead: Any) -> "Traced":
        return self.instruction("select", condition, instead, self)

    def _cast(self, element: Any) -> "Traced":
        other = ir.VectorType(element, self.value.type.count)
        return Traced(self.builder, self.builder.bitcast(self.value, other))

    def _raw(self, operand: Any) -> Any:
        own = self.value.type
        return operand.value if isinstance(operand, Traced) else own([operand] * own.count)


def operation(formula: Callable[..., Any], name: Any = None) -> Callable[..., Any]:
    """Lets loops apply a formula to vectors, element by element. It is traced straight into
    instructions, which compiles far faster than a function of Numba's. Formulas may call others."""

    @wraps(formula)
    def typer(*operands: Any) -> Any:
        vectors = [each for each in operands if isinstance(each, _Vector)]
        if all(isinstance(each, _Vector | types.Number) for each in operands):
            return max(vectors, key=lambda each: each.count, default=None)
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs, result = zip(values, signature.args, strict=True), signature.return_type
        widened = (_widened(context, builder, value, own, result) for value, own in pairs)
        return formula(*(Traced(builder, each) for each in widened)).value

    name, count = name or formula, formula.__code__.co_argcount
    type_callable(name)(lambda _: typer)
    for place in range(count):  # that of the first vector, so that no two signatures overlap
        kinds = [types.Number] * place + [_Vector] + [types.Any] * (count - place - 1)
        lower_builtin(name, *kinds)(lower)
    return formula


for _name in (operator.add, operator.iadd):
    operation(lambda a, b: a + b, _name)
for _name in (operator.sub, operator.isub):
    operation(lambda a, b: a - b, _name)
for _name in (operator.mul, operator.imul):
    operation(lambda a, b: a * b, _name)
operation(lambda a, b: a / b, operator.truediv)
operation(lambda a: -a, operator.neg)
operation(lambda a: abs(a), abs)


def _moved_type(address: Any, steps: Any) -> Any:
    return address if isinstance(address, _Address) and isinstance(steps, types.Integer) else None


for _name in (operator.add, operator.iadd):
    type_callable(_name)(lambda _: _moved_type)
    lower_builtin(_name, _Address, types.Integer)(lambda _, b, __, v: b.gep(v[0], [v[1]]))


@intrinsic
def address(_: Any, array: Any) -> Any:
    """The address of an array's first element. Adding k moves it by k elements."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return _Address(array.dtype)(array), lower


def _reader(count: int, each: int) -> Any:
    """An intrinsic that reads `count` numbers from an address, each repeated `each` times."""

    @intrinsic
    def read(_: Any, source: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            own = context.get_value_type(_Vector(source.dtype, count))
            found = builder.load(builder.bitcast(values[0], own.as_pointer()), align=1)
            return _picked(builder, found, [k // each for k in range(count * each)])

        return _Vector(source.dtype, count * each)(source), lower

    return read


lanes, tile = _reader(WIDTH, 1), _reader(TILE, 1)
# A tile of four numbers, each of which fills its lanes.
spread = _reader(ROWS, WIDTH)


def _filler(count: int) -> Any:
    @intrinsic
    def fill(_: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _widened(context, builder, values[0], value, signature.return_type)

        return _Vector(getattr(value, "dtype", types.float64), count)(value), lower

    return fill


as_lanes, as_tile = _filler(WIDTH), _filler(TILE)


@intrinsic
def put(_: Any, target: Any, vector: Any) -> Any:
    """Write a vector, as numbers of the target's kind. Integers are rounded toward zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (place, value), own = values, context.get_value_type(_Vector(target.dtype, vector.count))
        if own != value.type:
            convert = builder.fptosi if isinstance(target.dtype, types.Integer) else builder.fptrunc
            value = convert(value, own)
        builder.store(value, builder.bitcast(place, own.as_pointer()), align=1)

    return types.void(target, vector), lower


@intrinsic
def fold(_: Any, vector: Any) -> Any:
    """The sum of a tile's four lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _halved(builder, values[0], WIDTH)

    return _Vector(vector.dtype, WIDTH)(vector), lower


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_halved(builder, values[0], 1), _INT(0))

    return vector.dtype(vector), lower


@intrinsic
def some(_: Any, source: Any, count: Any) -> Any:
    """A tile of which only `count` numbers are read, as at the end of an array. The rest is 0."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = context.get_value_type(signature.return_type)
        return _masked(builder, values[0], values[1], own(None), is_store=False)

    return _Vector(source.dtype, TILE)(source, types.intp), lower


@intrinsic
def put_some(_: Any, target: Any, count: Any, vector: Any) -> Any:
    """Write the first `count` of a tile's numbers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _masked(builder, values[0], values[1], values[2], is_store=True)

    return types.void(target, types.intp, vector), lower


def _masked(builder: Any, place: Any, count: Any, vector: Any, is_store: bool) -> Any:
    """Reads into a vector, or writes it. A whole tile, the usual case, takes one plain move."""
    own, buffer = vector.type, cgutils.alloca_once(builder, vector.type)
    numbers, whole = builder.bitcast(buffer, place.type), builder.bitcast(place, own.as_pointer())
    with builder.if_else(builder.icmp_signed(">=", count, count.type(own.count)), True) as branches:
        with branches[0]:
            if is_store:
                builder.store(vector, whole, align=1)
            else:
                builder.store(builder.load(whole, align=1), buffer)
        with branches[1]:
            builder.store(vector, buffer)
            target, source = (place, numbers) if is_store else (numbers, place)
            cgutils.raw_memcpy(builder, target, source, count, count.type(8))
    return builder.load(buffer)


def _widened(context: Any, builder: Any, value: Any, own: Any, wanted: _Vector) -> Any:
    if not isinstance(own, _Vector):
        number = context.cast(builder, value, own, wanted.dtype)
        value = builder.insert_element(ir.VectorType(number.type, 1)(None), number, _INT(0))
    return _picked(builder, value, [k % value.type.count for k in range(wanted.count)])


def _picked(builder: Any, vector: Any, places: Any) -> Any:
    if (places := list(places)) == list(range(vector.type.count)):
        return vector
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, len(places))(places))


def _halved(builder: Any, vector: Any, count: int) -> Any:
    while (half := vector.type.count // 2) >= count:
        low, high = (_picked(builder, vector, range(k, k + half)) for k in (0, half))
        vector = builder.fadd(low, high)
    return vector


def _suffix(own: Any) -> str:
    return f"v{own.count}{own.element.intrinsic_name}"


def _call(builder: Any, name: str, result: Any, values: list[Any]) -> Any:
    kind = ir.FunctionType(result, [each.type for each in values])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), values
    )
