"""Pass named tuples of arrays to kernels as one pointer.

Numba would unpack every array of a tuple at each call from Python, and copy it word by word at each
call between kernels. A marked tuple instead writes a table of its fields' addresses, shapes and
numbers when a kernel first gets it, and keeps that table as long as it lives. Kernels read its
fields as usual, and may return it or choose between two of one type, but cannot build or unpack it.
"""

import functools
import hashlib
import itertools
import struct
from collections.abc import Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

T = TypeVar("T", bound=type)

_WORD = ir.IntType(64)


class _Reference(types.Type):
    """The type of a table. `fields` gives each field's type and its first word."""

    def __init__(self, name: str, members: dict[str, Any]) -> None:
        starts = itertools.accumulate(map(_length, members.values()), initial=0)
        self.fields = dict(zip(members, zip(members.values(), starts, strict=False), strict=True))
        super().__init__(f"{name}_{hashlib.sha256(str(members).encode()).hexdigest()[:16]}")


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@functools.cache
def _array_type(dtype: np.dtype[Any], dimensions: int, contiguous: bool) -> Any:
    return types.Array(numba.from_dtype(dtype), dimensions, "C" if contiguous else "A")


def _type(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _array_type(value.dtype, value.ndim, value.flags.c_contiguous)
    if isinstance(value, _Pinned):
        return value._kind
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([_type(each) for each in value], type(value))
    if isinstance(value, bool | np.bool_):
        return types.boolean
    if isinstance(value, int | np.integer):
        return types.int64
    if isinstance(value, float | np.floating):
        return types.float64
    if value is None:
        return types.none
    raise TypeError(f"a kernel's structure holds arrays, numbers, None and tuples, not {value!r}")


def _length(kind: Any) -> int:
    if isinstance(kind, types.Array):
        return int(2 + 2 * kind.ndim)
    return sum(map(_length, kind)) if isinstance(kind, types.BaseTuple) else 1


def _words(value: Any) -> Iterator[int]:
    """Yield the entries of the table for one field."""
    if isinstance(value, np.ndarray):
        yield from (value.ctypes.data, value.size, *value.shape, *value.strides)
    elif isinstance(value, _Pinned):
        yield value._address
    elif isinstance(value, tuple):
        for each in value:
            yield from _words(each)
    elif isinstance(value, float | np.floating):
        yield from struct.unpack("q", struct.pack("d", value))
    else:
        yield int(value or 0)


def _word(builder: Any, table: Any, index: int, form: Any = _WORD) -> Any:
    address = builder.gep(table, [_WORD(index)], inbounds=True)
    value = builder.load(builder.bitcast(address, form.as_pointer()))
    # No store changes a table, so a loop need not read it again.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _read(context: Any, builder: Any, table: Any, kind: Any, start: int) -> Any:
    """Emit the inverse of `_words`."""

    def word(index: int, form: Any = _WORD) -> Any:
        return _word(builder, table, start + index, form)

    if isinstance(kind, types.Array):
        array = cgutils.create_struct_proxy(kind)(context, builder)  # owned by nobody: not counted
        array.data, array.nitems = word(0, array.data.type), word(1)
        array.itemsize = _WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
        sizes = [word(2 + i) for i in range(2 * kind.ndim)]
        array.shape = cgutils.pack_array(builder, sizes[: kind.ndim], _WORD)
        array.strides = cgutils.pack_array(builder, sizes[kind.ndim :], _WORD)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        starts = itertools.accumulate(map(_length, kind), initial=start)
        parts = [_read(context, builder, table, *part) for part in zip(kind, starts, strict=False)]
        return context.make_tuple(builder, kind, parts)
    if kind == types.boolean:
        return builder.trunc(word(0), ir.IntType(1))
    return word(0, context.get_value_type(kind))


@infer_getattr
class _Fields(AttributeTemplate):
    """Types every field at once, where `overload_attribute` would compile a function for each."""

    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.fields[name][0] if name in kind.fields else None


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, kind: _Reference, table: Any, name: str) -> Any:
    return _read(context, builder, table, *kind.fields[name])


@unbox(_Reference)
def _unbox(kind: _Reference, structure: Any, unboxer: Any) -> NativeValue:
    api, builder = unboxer.pyapi, unboxer.builder
    address = api.object_getattr_string(structure, "_address")
    failed, table = cgutils.is_null(builder, address), cgutils.alloca_once(builder, _WORD)
    with builder.if_then(builder.not_(failed)):
        builder.store(api.long_as_longlong(address), table)
        api.decref(address)
    return NativeValue(builder.inttoptr(builder.load(table), _WORD.as_pointer()), failed)


class _Pinned(tuple[Any, ...]):
    """A tuple never lets go of its arrays, so their addresses hold for as long as it does."""

    _fields: tuple[str, ...]

    @functools.cached_property
    def _kind(self) -> _Reference:
        members = dict(zip(self._fields, map(_type, self), strict=True))
        return _Reference(type(self).__name__, members)

    @functools.cached_property
    def _address(self) -> int:
        table = np.array([word for field in self for word in _words(field)], dtype=np.int64)
        return int(vars(self).setdefault("_table", table).ctypes.data)  # one for all threads

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has other arrays, and writes its own table."""
        return type(self), tuple(self)


def by_reference(tuple_class: T) -> T:
    """Mark a `NamedTuple` class of arrays, numbers, None, marked tuples, and tuples of those."""
    names = {name: getattr(tuple_class, name) for name in ("__module__", "__qualname__", "__doc__")}
    marked: Any = type(tuple_class.__name__, (tuple_class, _Pinned), names)
    typeof_impl.register(marked)(lambda structure, context: structure._kind)
    return cast(T, marked)
