"""The numbers and shapes in an ONNX file, including weights that it keeps in other files."""

from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray

from wassprop_gym.files import limits

_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE)


def _external_bytes(tensor: Any, folder: Path) -> bytes:
    """Read weights from a file in `folder` or below it. Links are followed before the check."""
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    path = (folder / location).resolve()
    if not path.is_relative_to(folder.resolve()):
        raise ValueError(
            f"its external data {location!r:.80} lies outside the model's folder, and is not "
            "read; keep the weights beside the model"
        )
    if not path.is_file():
        raise ValueError(f"its external data {location!r:.80} is missing; copy it with the model")
    size, offset = path.stat().st_size, int(entries.get("offset", 0))
    length = int(entries.get("length", size - offset))
    if not 0 <= offset <= offset + length <= size:
        raise ValueError(f"its external data {location!r:.80} is cut off")
    limits.WEIGHTS_BYTES.check(length)
    with open(path, "rb") as stream:
        stream.seek(offset)
        return stream.read(length)


def read_tensor(tensor: Any, folder: Path) -> NDArray[Any]:
    """Return a `TensorProto` as float64, int64 or bool."""
    if tensor.data_location == onnx.TensorProto.EXTERNAL:
        content = _external_bytes(tensor, folder)
        tensor = onnx.TensorProto(dims=tensor.dims, data_type=tensor.data_type, raw_data=content)
    try:
        values = onnx.numpy_helper.to_array(tensor)
    except (KeyError, TypeError, ValueError, onnx.checker.ValidationError):
        raise ValueError("its data do not fit its type and shape; the file is damaged") from None
    if values.dtype.kind in "biu":
        return values if values.dtype == bool else values.astype(np.int64)
    if tensor.data_type not in _FLOATS:
        raise ValueError(f"it has the type {values.dtype}; export the model as float32 or float64")
    if np.isnan(values).any():
        raise ValueError("it contains NaN")
    return values.astype(np.float64)


def input_shape(value: Any) -> tuple[int, ...]:
    """Return the shape of an input for one state: a first axis of free size is the batch."""
    kind = value.type.tensor_type
    if kind.elem_type not in _FLOATS:
        raise ValueError("it must be a tensor of float32 or float64")
    sizes = [max(axis.dim_value, 0) for axis in kind.shape.dim]
    if len(sizes) > 1 and sizes[0] == 0:
        sizes[0] = 1
    if 0 in sizes or not kind.HasField("shape"):
        raise ValueError("its size is not stated; only the batch axis may be dynamic")
    return tuple(sizes)
