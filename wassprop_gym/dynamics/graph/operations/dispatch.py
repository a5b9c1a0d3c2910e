"""Make the kernel that chooses among all operations' kernels by a node's code."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from wassprop_gym._jit.compile import inline_kernel, interpreted, kernel
from wassprop_gym.dynamics.graph.operations.operation import UNDEFINED, Operation


def dispatcher(
    operations: Iterable[Operation], field: str, parameters: str, default: Any = None
) -> Callable[..., Any]:
    """Return the kernel `field(op, p, q, parameters)`, which calls that field of operation `op`.

    An operation without the field gives `default`, an empty interval gives `UNDEFINED` from `over`,
    and any other code is a `ValueError`. Numba cannot index a table of kernels without a call
    through a pointer, so the chain of tests is written out, as `dataclasses` writes its methods.
    """
    names: dict[str, Any] = {"__name__": __package__, "default": default, "UNDEFINED": UNDEFINED}
    lines = [f"def {field}(op, p, q, {parameters}):"]
    if field == "over":
        lines.append("if not low <= high: return UNDEFINED")
    plain = []
    for operation in operations:
        if (own := getattr(operation, field)) is None:
            plain.append(f"op == {operation.code}")
            continue
        names[name := f"{field}_{operation.code}"] = own
        arguments = ", ".join(inspect.signature(interpreted(own)).parameters)
        lines.append(f"if op == {operation.code}: return {name}({arguments})")
    if plain:
        lines.append(f"if {' or '.join(plain)}: return default")
    lines.append("raise ValueError('a node has the code of no operation of one argument')")
    exec("\n    ".join(lines), names)
    return (inline_kernel if field == "bend" else kernel)(names[field])
