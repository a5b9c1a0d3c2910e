"""Pass named tuples of arrays to kernels by reference.

Numba copies a tuple, word by word, at every call. Ours hold up to a hundred arrays, so the copies
would be most of the machine code. A marked tuple is unpacked once, in the frame of the entry point,
and kernels get its address. They read its fields as usual, but cannot build, unpack or return it.
"""

import hashlib
from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

T = TypeVar("T", bound=type)


class _Reference(types.Type):
    def __init__(self, name: str, fields: tuple[str, ...], members: tuple[Any, ...]) -> None:
        self.fields, self.contents = fields, types.Tuple(members)
        digest = hashlib.sha256(f"{fields}{self.contents}".encode()).hexdigest()[:16]
        super().__init__(f"{name}_{digest}")


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, cgutils.voidptr_t)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.contents[kind.fields.index(name)] if name in kind.fields else None


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, kind: _Reference, address: Any, name: str) -> Any:
    index, layout = kind.fields.index(name), context.get_value_type(kind.contents)
    fields = builder.bitcast(address, layout.as_pointer())
    value = builder.load(cgutils.gep_inbounds(builder, fields, 0, index))
    if context.enable_nrt:
        context.nrt.incref(builder, kind.contents[index], value)
    return value


@unbox(_Reference)
def _unpack(kind: _Reference, value: Any, unboxer: Any) -> NativeValue:
    context, builder, contents = (
        unboxer.context,
        unboxer.builder,
        unboxer.unbox(kind.contents, value),
    )
    slot = cgutils.alloca_once_value(builder, contents.value)

    def release() -> None:
        if context.enable_nrt:
            context.nrt.decref(builder, kind.contents, builder.load(slot))
        if contents.cleanup is not None:
            contents.cleanup()

    return NativeValue(builder.bitcast(slot, cgutils.voidptr_t), contents.is_error, release)


def by_reference(tuple_class: T) -> T:
    """Mark a `NamedTuple` class."""

    @typeof_impl.register(tuple_class)
    def _(value: Any, context: Any) -> _Reference:
        members = tuple(typeof_impl(member, context) for member in value)
        return _Reference(tuple_class.__name__, value._fields, members)

    return tuple_class
