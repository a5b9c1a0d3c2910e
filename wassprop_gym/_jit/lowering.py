"""Write short LLVM code for the few things that make up most of a kernel.

Numba writes some thirty instructions for an index and seventy for a loop over a range, and leaves
it to LLVM to take them out again. That is most of a compile. Here an array, a tuple or a range
stays a list of its parts until something needs it whole. The meaning is Numba's own, negative
indices included, and all that is not recognised is left to Numba. It is only for kernels that count
no references. Like `shortcuts.py`, which decides whether to use it, it relies on private
interfaces.
"""

import inspect
import operator
from collections import Counter
from typing import Any, NamedTuple

from llvmlite import ir as llvm
from numba.core import cgutils, ir, types
from numba.core.analysis import compute_cfg_from_blocks, compute_use_defs
from numba.core.lowering import Lower

_WORD, _BYTE = llvm.IntType(64), llvm.IntType(8)
_ZERO = _WORD(0)
_SCALARS = types.Float, types.Integer, types.Boolean
_COMPARISONS = {getattr(operator, name): sign for name, sign in zip(
    ("lt", "le", "gt", "ge", "eq", "ne"), ("<", "<=", ">", ">=", "==", "!="), strict=True
)}  # fmt: skip
_ON_INTEGERS = {operator.add: "add", operator.sub: "sub", operator.mul: "mul"}
_ON_FLOATS = {op: f"f{name}" for op, name in _ON_INTEGERS.items()} | {operator.truediv: "fdiv"}
_LARGE = 120  # instructions, from which a copy in the caller costs more to compile than it gains


class _View(NamedTuple):
    """A contiguous array."""

    data: Any
    shape: list[Any]


class _Items(NamedTuple):
    """A tuple."""

    values: list[Any]


class _Loop(NamedTuple):
    """An iterator, which counts in `counter`. It yields the count, or that entry of a view."""

    counter: Any
    stop: Any
    step: int
    natural: bool
    view: _View | None


def _is_contiguous(kind: Any) -> bool:
    return type(kind) is types.Array and kind.layout == "C" and kind.ndim > 0 and kind.aligned


def _is_index(kind: Any) -> bool:
    return isinstance(kind, types.Integer)


def _is_natural(value: Any) -> bool:
    """Tell whether an integer is known not to be negative."""
    if isinstance(value, llvm.Constant):
        return isinstance(value.constant, int) and value.constant >= 0
    return getattr(value, "natural", False)


def _natural(value: Any, known: bool = True) -> Any:
    if known and not isinstance(value, llvm.Constant):
        value.natural = True
    return value


class _Values(Lower):
    """Keeps a variable out of memory if it is assigned once, on every way to its uses."""

    def init(self) -> None:
        blocks, self._kept = self.func_ir.blocks, dict[str, Any]()
        self._singly_assigned_vars, self._blk_local_varmap = set[str](), dict[str, Any]()
        self._flow = compute_cfg_from_blocks(blocks)
        homes = [(i.target.name, at) for at in blocks for i in blocks[at].find_insts(ir.Assign)]
        counts, above = Counter(name for name, _ in homes), self._flow.dominators()
        self._direct = {name: at for name, at in homes if counts[name] == 1}
        for at, names in compute_use_defs(blocks).usemap.items():
            for name in names & self._direct.keys():
                if self._direct[name] == at or self._direct[name] not in above.get(at, ()):
                    del self._direct[name]

    def lower_function_body(self) -> Any:
        self.blkmap = {at: self.function.append_basic_block(f"B{at}") for at in self.blocks}
        self.pre_lower()
        tail = self.builder.basic_block
        for at in self._flow.topo_order():
            self.builder.position_at_end(self.blkmap[at])
            for statement in self.blocks[at].body:
                self.loc = statement.loc
                self.lower_inst(statement)
        self.post_lower()
        return tail

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._direct:
            self._kept[name] = value
        else:
            self.builder.store(self.whole(value, self.typeof(name)), self.getvar(name))

    def alloca(self, name: str, kind: Any) -> Any:
        return cgutils.alloca_once(self.builder, self.context.get_value_type(kind))

    def loadvar(self, name: str) -> Any:
        return self.whole(self.parts(name), self.typeof(name))

    def parts(self, name: str) -> Any:
        return self._kept[name] if name in self._direct else self.builder.load(self.getvar(name))

    def converted(self, variable: Any, kind: Any) -> Any:
        own = self.typeof(variable.name)
        if own == kind:
            return self.parts(variable.name)
        return self.context.cast(self.builder, self.loadvar(variable.name), own, kind)

    def view(self, variable: Any) -> _View:
        value = self.parts(variable.name)
        if isinstance(value, _View):
            return value
        axes, take = range(self.typeof(variable.name).ndim), self.builder.extract_value
        return _View(take(value, 4), [_natural(take(value, [5, axis])) for axis in axes])

    def fields(self, view: _View, kind: Any) -> list[Any]:
        """Return an array as Numba passes it: no owner, then its size, data, shape and strides."""
        size = self.context.get_abi_sizeof(self.context.get_data_type(kind.dtype))
        strides, count = [_WORD(size)], view.shape[-1]
        for length in reversed(view.shape[:-1]):
            strides.insert(0, self.builder.mul(count, _WORD(size)))
            count = self.builder.mul(count, length)
        nobody = cgutils.voidptr_t(None)
        return [nobody, nobody, count, _WORD(size), view.data, *view.shape, *strides]

    def whole(self, value: Any, kind: Any) -> Any:
        if isinstance(value, _Items):
            items = [self.whole(*each) for each in zip(value.values, kind, strict=True)]
            return self.context.make_tuple(self.builder, kind, items)
        if isinstance(value, _View):
            return self.context.get_arg_packer([kind]).from_arguments(
                self.builder, self.fields(value, kind)
            )[0]
        return value


class _Memory(_Values):
    """Reads and writes entries of arrays, and fields of records."""

    def _typed(self, access: Any, kind: Any) -> Any:
        """Tell LLVM that no kernel reads the same memory as two types."""
        note = self.module.add_metadata
        name = note(
            ["float" if isinstance(kind, types.Float) else "whole", note(["kernel"]), _ZERO]
        )
        access.set_metadata("tbaa", note([name, name, _ZERO]))
        return access

    def _load(self, place: Any, kind: Any, align: int | None = None) -> Any:
        if isinstance(kind, types.Record):
            return place
        value = self._typed(self.builder.load(place, align=align), kind)
        return self.builder.icmp_unsigned("!=", value, _BYTE(0)) if kind == types.boolean else value

    def _store(self, value: Any, place: Any, kind: Any, align: int | None = None) -> None:
        value = self.builder.zext(value, _BYTE) if kind == types.boolean else value
        self._typed(self.builder.store(value, place, align=align), kind)

    def _wrapped(self, index: Any, length: Any) -> Any:
        if _is_natural(index):
            return index
        negative = self.builder.icmp_signed("<", index, _ZERO)
        return self.builder.select(negative, self.builder.add(index, length), index)

    def _least(self, first: Any, second: Any, sign: str = "<") -> Any:
        return self.builder.select(self.builder.icmp_signed(sign, first, second), first, second)

    def _sliced(self, ends: list[Any], length: Any) -> tuple[Any, Any]:
        """Return where a slice with the step 1 begins, and its length."""
        clipped = []
        for end, default in zip(ends, (_ZERO, length), strict=True):
            if end is not None and not _is_natural(end):
                end = self._least(self._wrapped(end, length), _ZERO, ">")
            clipped.append(default if end is None else self._least(end, length))
        start, stop = clipped
        if ends[0] is not None:
            stop = self._least(self.builder.sub(stop, start), _ZERO, ">")
        return start, _natural(stop)

    def _indices(self, variable: Any) -> list[Any] | None:
        """Return integers, of which the last may be a slice's ends; or None for any other index."""
        kind, value = self.typeof(variable.name), self.parts(variable.name)
        pairs = (
            zip(value.values, kind, strict=True) if isinstance(value, _Items) else [(value, kind)]
        )
        indices: list[Any] = []
        for each, own in pairs:
            if any(isinstance(index, list) for index in indices):
                return None
            if _is_index(own):
                index = self.context.cast(self.builder, each, own, types.int64)
                indices.append(index if own.signed else self._unsigned(index))
            elif isinstance(own, types.SliceType) and hasattr(each, "ends"):
                indices.append(each.ends)
            else:
                return None
        return indices

    def _unsigned(self, index: Any) -> Any:
        return _natural(self.builder.add(index, _ZERO))

    def _select(self, array: Any, index: Any) -> _View | None:
        """Return a part of an array, with no shape if it is one entry; None leaves it to Numba."""
        kind = self.typeof(array.name)
        if index is None or not _is_contiguous(kind):
            return None
        indices = self._indices(index)
        if not (indices and isinstance(kind.dtype, (*_SCALARS, types.Record))):
            return None
        view, offset, builder = self.view(array), None, self.builder
        shape = view.shape[len(indices) :]
        for axis, length in enumerate(view.shape):
            offset = None if offset is None else builder.mul(offset, length, flags=["nsw"])
            if axis < len(indices):
                if isinstance(indices[axis], list):
                    first, count = self._sliced(indices[axis], length)
                    shape = [count, *shape]
                else:
                    first = self._wrapped(indices[axis], length)
                offset = first if offset is None else builder.add(offset, first, flags=["nsw"])
        return _View(builder.gep(view.data, [offset], inbounds=True), shape)

    def _field(self, record: Any, name: Any) -> tuple[Any, Any] | None:
        kind = self.typeof(record.name)
        if not (isinstance(kind, types.Record) and isinstance(name, str)):
            return None
        if not isinstance(own := kind.typeof(name), _SCALARS):
            return None
        form, value = self.context.get_data_type(own), self.parts(record.name)
        return cgutils.get_record_member(self.builder, value, kind.offset(name), form), own

    def read(self, expression: Any, result: Any) -> Any:
        source, static = expression.value, expression.op == "static_getitem"
        kind, index = self.typeof(source.name), expression.index
        if static and (field := self._field(source, index)):
            return self.context.cast(self.builder, self._load(*field, 1), field[1], result)
        kept = self._kept.get(source.name)
        if static and isinstance(kept, _Items) and isinstance(index, int):
            return kept.values[index] if kind[index] == result else None
        if isinstance(result, types.Array) and not _is_contiguous(result):
            return None
        part = self._select(source, expression.index_var if static else index)
        if part is None or part.shape:
            return part
        return self.context.cast(
            self.builder, self._load(part.data, kind.dtype), kind.dtype, result
        )

    def write(self, statement: Any) -> bool:
        target, static = statement.target, isinstance(statement, ir.StaticSetItem)
        if not isinstance(self.typeof(statement.value.name), _SCALARS):
            return False
        if static and (field := self._field(target, statement.index)):
            self._store(self.converted(statement.value, field[1]), *field, 1)
            return True
        part = self._select(target, statement.index_var if static else statement.index)
        if part is None:
            return False
        kind = self.typeof(target.name)
        value = self.converted(statement.value, kind.dtype)
        if not part.shape:
            self._store(value, part.data, kind.dtype)
            return True
        with cgutils.for_range(self.builder, self.fields(part, kind)[2]) as loop:
            self._store(value, self.builder.gep(part.data, [loop.index], inbounds=True), kind.dtype)
        return True

    def attribute(self, expression: Any, result: Any) -> Any:
        source, name = expression.value, expression.attr
        kind = self.typeof(source.name)
        if name == "shape" and _is_contiguous(kind):
            return _Items(self.view(source).shape)
        if _is_contiguous(result) and hasattr(kind, "locate_array"):
            data, shape = kind.locate_array(
                self.context, self.builder, self.parts(source.name), name
            )
            return _View(data, [_natural(length) for length in shape])
        return None


class _Loops(_Memory):
    """Counts through a range or a vector."""

    def init(self) -> None:
        super().init()
        self._counts = all(
            name in self._direct
            for name, kind in self.fndesc.typemap.items()
            if isinstance(kind, types.IteratorType | types.Pair)
        )

    def span(self, arguments: list[Any], result: Any) -> Any:
        kinds = [self.typeof(each.name) for each in arguments]
        step = getattr(kinds[2], "literal_value", 0) if len(kinds) == 3 else 1
        if abs(step) != 1 or result != types.range_state64_type:
            return None
        ends = [_ZERO, *(self.converted(each, types.int64) for each in arguments[:2])][-2:]
        value = cgutils.pack_struct(self.builder, [*ends, _WORD(step)])
        value.counts = *ends, step
        return value

    def begin(self, expression: Any, result: Any) -> _Loop | None:
        source, view = expression.value, None
        kind = self.typeof(source.name)
        counts = getattr(self._kept.get(source.name), "counts", None)
        if _is_contiguous(kind) and kind.ndim == 1:
            view = self.view(source)
            counts = _ZERO, view.shape[0], 1
        if not (self._counts and counts):
            return None
        start, stop, step = counts
        self.builder.store(start, counter := cgutils.alloca_once(self.builder, _WORD))
        natural = _is_natural(start) if step > 0 else getattr(stop, "constant", -2) >= -1
        return _Loop(counter, stop, step, natural, view)

    def advance(self, expression: Any, result: Any) -> _Items | None:
        """Return the count and whether it is valid. A vector's entry is read once that is known."""
        if not isinstance(loop := self._kept.get(expression.value.name), _Loop):
            return None
        count = _natural(self.builder.load(loop.counter), loop.natural)
        self.builder.store(self.builder.add(count, _WORD(loop.step), flags=["nsw"]), loop.counter)
        valid = self.builder.icmp_signed("<" if loop.step > 0 else ">", count, loop.stop)
        if loop.view is None:
            return _Items([count, valid])
        place = self.builder.gep(loop.view.data, [count], inbounds=True)
        if not isinstance(result.first_type, types.Record):
            spare = cgutils.alloca_once(self.builder, place.type.pointee, zfill=True)
            place = self.builder.select(valid, place, spare)
        return _Items([self._load(place, result.first_type), valid])

    def half(self, expression: Any, result: Any) -> Any:
        pair = self._kept.get(expression.value.name)
        return pair.values[expression.op == "pair_second"] if isinstance(pair, _Items) else None


class ShortLower(_Loops):
    """Each method for an expression returns None for one that it leaves to Numba."""

    def extract_function_arguments(self) -> list[Any]:
        given, self.fnargs = list(self.call_conv.get_arguments(self.function)), []
        for kind in self.fndesc.argtypes:
            packer = self.context.get_arg_packer([kind])
            count = len(packer.argument_types)
            own, given = given[:count], given[count:]
            if _is_contiguous(kind):
                self.fnargs.append(_View(own[4], [*map(_natural, own[5 : 5 + kind.ndim])]))
            else:
                self.fnargs.append(packer.from_arguments(self.builder, own)[0])
        return self.fnargs

    def post_lower(self) -> None:
        super().post_lower()
        blocks, attributes = self.function.blocks, self.function.attributes
        exits = [block.terminator for block in blocks if isinstance(block.terminator, llvm.Ret)]
        self.library.never_raises = all(getattr(e.return_value, "constant", 1) == 0 for e in exits)
        self.library.starred = bool(self.func_ir.func_id.code.co_flags & inspect.CO_VARARGS)
        size = sum(len(block.instructions) for block in blocks)
        if size > _LARGE and "alwaysinline" not in attributes:
            attributes.add("noinline")
        if not self.library.interleaves:  # wider vectors leave most of a short loop to its tail
            set.add(attributes, '"prefer-vector-width"="256"')

    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, ir.Assign):
            name = statement.target.name
            self.storevar(self._evaluate(statement, self.typeof(name)), name)
        elif not (isinstance(statement, ir.SetItem | ir.StaticSetItem) and self.write(statement)):
            super().lower_inst(statement)

    def _evaluate(self, statement: Any, result: Any) -> Any:
        source, value = statement.value, None
        if isinstance(source, ir.Var):
            return self.converted(source, result)
        if isinstance(source, ir.Arg) and isinstance(self.fnargs[source.index], _View):
            value, own = self.fnargs[source.index], self.fndesc.argtypes[source.index]
            if own != result:
                value = self.context.cast(self.builder, self.whole(value, own), own, result)
        elif isinstance(source, ir.Expr) and source.op in _EXPRESSIONS:
            value = _EXPRESSIONS[source.op](self, source, result)
        return self.lower_assign(result, statement) if value is None else value

    def gather(self, expression: Any, result: Any) -> _Items:
        return _Items(
            [self.converted(*each) for each in zip(expression.items, result, strict=True)]
        )

    def unpack(self, expression: Any, result: Any) -> _Items | None:
        kept = self._kept.get(expression.value.name)
        return kept if isinstance(kept, _Items) else None

    def _compare(self, sign: str, left: Any, right: Any) -> Any:
        if isinstance(left.type, llvm.IntType):
            return self.builder.icmp_signed(sign, left, right)
        compare = self.builder.fcmp_unordered if sign == "!=" else self.builder.fcmp_ordered
        return compare(sign, left, right)

    def combine(self, expression: Any, result: Any) -> Any:
        signature = self.fndesc.calltypes[expression]
        op = expression.fn if expression.op == "binop" else expression.immutable_fn
        kind, other = signature.args
        if kind == types.float64 and op is operator.pow and repr(expression.static_rhs) == "2":
            left = self.converted(expression.lhs, kind)
            return self.context.cast(self.builder, self.builder.fmul(left, left), kind, result)
        names = _ON_FLOATS if kind == types.float64 else _ON_INTEGERS
        plain = kind == other and kind in (types.float64, types.int64)
        if not (plain and (op in names or op in _COMPARISONS)):
            return None
        left, right = self.converted(expression.lhs, kind), self.converted(expression.rhs, kind)
        if op in _COMPARISONS:
            value = self._compare(_COMPARISONS[op], left, right)
        elif kind == types.float64:
            value = getattr(self.builder, names[op])(left, right)
        else:
            value = getattr(self.builder, names[op])(left, right, flags=["nsw"])
            _natural(value, op is not operator.sub and _is_natural(left) and _is_natural(right))
        return self.context.cast(self.builder, value, signature.return_type, result)

    def call(self, expression: Any, result: Any) -> Any:
        callee, arguments = self.typeof(expression.func.name), list(expression.args)
        signature, function = self.fndesc.calltypes[expression], getattr(callee, "typing_key", None)
        if expression.kws or expression.vararg:
            return None
        if function is range:
            return self.span(arguments, result)
        kinds = [self.typeof(each.name) for each in arguments]
        if isinstance(callee, types.Dispatcher):
            value = self._call_kernel(callee.dispatcher.overloads.get(signature.args), arguments)
        elif function is slice and len(kinds) == 2:
            return self._slice(expression, kinds, result)
        elif function is len and _is_contiguous(kinds[0]):
            value = self.view(arguments[0]).shape[0]
        elif function is bool and kinds == [types.boolean]:
            value = self.parts(arguments[0].name)
        elif is_plain_choice(function, kinds):
            value, *others = (self.converted(each, signature.return_type) for each in arguments)
            for other in others:  # as Python does it: NaN stays only if it comes first
                better = self._compare("<" if function is min else ">", other, value)
                value = self.builder.select(better, other, value)
        else:
            return None
        if value is None:
            return None
        return self.context.cast(self.builder, value, signature.return_type, result)

    def _slice(self, expression: Any, kinds: list[Any], result: Any) -> Any:
        value = self.lower_call(result, expression)
        if all(kind == types.none or _is_index(kind) for kind in kinds):
            value.ends = [
                self.converted(each, types.int64) if _is_index(kind) else None
                for each, kind in zip(expression.args, kinds, strict=True)
            ]
        return value

    def _call_kernel(self, compiled: Any, arguments: list[Any]) -> Any:
        if compiled is None or not hasattr(compiled.library, "never_raises"):
            return None
        described, builder, context = compiled.fndesc, self.builder, self.context
        starred = compiled.library.starred
        if starred or len(described.argtypes) != len(arguments):
            return None
        if isinstance(described.restype, types.Optional):
            return None
        self.library.add_linking_library(compiled.library)
        returned = cgutils.alloca_once(
            builder, self.call_conv.get_return_type(described.restype).pointee
        )
        passed = [returned, self.function.args[1]]  # an exception goes where our own would
        for variable, kind in zip(arguments, described.argtypes, strict=True):
            value = self.converted(variable, kind)
            if isinstance(value, _View):
                passed += self.fields(value, kind)
            else:
                value = self.whole(value, kind)
                passed += context.get_arg_packer([kind]).as_arguments(builder, [value])
        status = builder.call(context.declare_function(self.module, described), passed)
        if not compiled.library.never_raises:
            with builder.if_then(builder.icmp_signed("!=", status, status.type(0)), likely=False):
                builder.ret(status)
        return context.get_returned_value(builder, described.restype, builder.load(returned))


def is_plain_choice(function: Any, kinds: Any) -> bool:
    """Tell whether a call is `min` or `max` of several ordinary numbers."""
    plain = all(types.unliteral(kind) in (types.float64, types.int64) for kind in kinds)
    return (function is min or function is max) and len(kinds) > 1 and plain


_EXPRESSIONS: dict[str, Any] = {
    "getitem": ShortLower.read,
    "static_getitem": ShortLower.read,
    "getattr": ShortLower.attribute,
    "getiter": ShortLower.begin,
    "iternext": ShortLower.advance,
    "pair_first": ShortLower.half,
    "pair_second": ShortLower.half,
    "build_tuple": ShortLower.gather,
    "exhaust_iter": ShortLower.unpack,
    "binop": ShortLower.combine,
    "inplace_binop": ShortLower.combine,
    "call": ShortLower.call,
}
