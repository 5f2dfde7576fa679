"""Teaching Numba about lanes, records and traced functions."""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing import templates
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model

from mlcdf.lanes import LANES, marks
from mlcdf.lanes.record import Record
from mlcdf.lanes.values import BOOL, INT, REAL, Pointer, Value, builders, lift, shaped

_SCALARS = {REAL: types.float64, INT: types.int64, BOOL: types.boolean}
_KINDS = {"int": INT, "float": REAL, "Ints": INT.as_pointer(), "Reals": REAL.as_pointer()}
_KINDS["Vectors"] = shaped(REAL, LANES).as_pointer()
_ANYTHING = [(types.VarArg(types.Any),)]


class _LanesType(types.Type):
    def __init__(self, vector: ir.VectorType) -> None:
        self.vector = vector
        super().__init__(f"lanes{vector}")


class _RecordType(types.Type):
    """A pointer to a `Record`. The type carries the structure, so each gets its own code."""

    def __init__(self, record: type[Record], structure: Any) -> None:
        self.record, self.structure = record, structure
        super().__init__(f"{record.__name__}{structure.digest()[:24]}")

    def kind_of(self, field: str) -> ir.Type:
        if field not in self.record.fields():
            raise TypeError(f"A kernel uses {field!r}, which {self.record.__name__} lacks.")
        return _KINDS[self.record.fields()[field].removeprefix("Fixed")]


@register_model(_LanesType)
@register_model(_RecordType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, getattr(kind, "vector", INT.as_pointer()))


class _RecordValue:
    """The stand-in for a record."""

    def __init__(self, value: ir.Value, kind: _RecordType) -> None:
        self.ir, self.structure, self._type = value, kind.structure, kind

    def __getattr__(self, field: str) -> Any:
        kind, fields = self._type.kind_of(field), self._type.record.fields()
        address = Pointer(self.ir).at(list(fields).index(field))
        value = Pointer(builders[-1].bitcast(address, kind.as_pointer()), fixed=True)[0]
        return Pointer(value.ir, fields[field].startswith("Fixed")) if kind.is_pointer else value


def _numba_type(kind: ir.Type) -> types.Type:
    if kind.is_pointer:
        return types.CPointer(_numba_type(kind.pointee))
    return _LanesType(kind) if isinstance(kind, ir.VectorType) else _SCALARS[kind]


def _trace(function: Callable[..., Any], builder: ir.IRBuilder, kinds: Any, args: Any) -> Any:
    """Run a function on stand-ins. Return the IR of its result, or None."""

    def stand_in(kind: types.Type, value: ir.Value) -> Any:
        if isinstance(kind, _RecordType):
            return _RecordValue(value, kind)
        return Pointer(value) if isinstance(kind, types.CPointer) else Value(value)

    builders.append(builder)
    try:
        result = function(*map(stand_in, kinds, args))
    finally:
        builders.pop()
    return (
        result if result is None else (result if isinstance(result, Pointer) else lift(result)).ir
    )


def _expose(key: Any, function: Callable[..., Any], patterns: list[tuple[Any, ...]]) -> None:
    """Make Numba trace `function` where compiled code calls `key`."""
    known: dict[Any, types.Type] = {}
    general = patterns is _ANYTHING

    def result_type(kinds: tuple[types.Type, ...]) -> types.Type:
        # The type of the result is found by a rehearsal in a module that is thrown away.
        if getattr(function, "__annotations__", {}).get("return", True) in (None, "None"):
            return types.none
        manager = numba.core.datamodel.default_manager
        signature = ir.FunctionType(ir.VoidType(), [manager[k].get_value_type() for k in kinds])
        scrap = ir.Function(ir.Module(), signature, "rehearsal")
        builder = ir.IRBuilder(scrap.append_basic_block())
        return _numba_type(_trace(function, builder, kinds, scrap.args).type)

    class Typing(templates.AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            kinds = tuple(map(types.unliteral, args))
            if not general and not any(isinstance(k, _LanesType) for k in kinds):
                return None  # an operator on Numba's own types
            if kinds not in known:
                known[kinds] = result_type(kinds)
            return known[kinds](*kinds)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Any:
        # Keep spilt vectors from straddling cache lines. llvmlite writes the alignment only for
        # a function that has some other attribute.
        builder.function.attributes.add("nounwind")
        builder.function.attributes.alignstack = 64
        result = _trace(function, builder, signature.args, args)
        return context.get_dummy_value() if result is None else result

    Typing.key = key
    templates.infer_global(key, types.Function(Typing))
    for pattern in patterns:
        lower_builtin(key, *pattern)(lower)


@global_compiler_lock
def machine_code(kernel: marks.Compiled, record: type[Record], structure: Any) -> tuple[str, bytes]:
    """Compile a kernel for a structure. Return its symbol and its object code."""
    while marks.unannounced:
        function = marks.unannounced.pop()
        _expose(function, function, _ANYTHING)
    signature = (_RecordType(record, structure),)
    kernel.dispatcher.compile(signature)
    result = kernel.dispatcher.overloads[signature]
    _, _, (code, _) = result.library.serialize_using_object_code()
    return result.fndesc.llvm_func_name, code


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record: _RecordType, field: str) -> types.Type:
        return _numba_type(record.kind_of(field))


@lower_getattr_generic(_RecordType)
def _field(context: Any, builder: ir.IRBuilder, kind: _RecordType, value: Any, field: str) -> Any:
    return _trace(operator.attrgetter(field), builder, [kind], [value])


_PAIRS = [(_LanesType, types.Any), (types.Number, _LanesType), (types.Boolean, _LanesType)]
for _name in ("add", "sub", "mul", "truediv", "and_", "or_", "lt", "le", "gt", "ge", "eq", "ne"):
    _plain = getattr(operator, _name)
    _expose(_plain, _plain, _PAIRS)
    if _in_place := getattr(operator, f"i{_name.rstrip('_')}", None):
        _expose(_in_place, _plain, _PAIRS)
for _unary in (operator.neg, operator.invert, abs):
    _expose(_unary, _unary, [(_LanesType,)])
