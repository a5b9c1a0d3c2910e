"""The layers of a network in a safetensors file, read without PyTorch."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import safetensors

from wassprop_gym._base.checks import Array, as_array
from wassprop_gym.files import limits
from wassprop_gym.files.tables import suggest

_FLOATS = {"F64": "<f8", "F32": "<f4", "F16": "<f2"}


def _as_floats(name: str, tensor: dict[str, Any]) -> Array:
    values: Any
    if tensor["dtype"] == "BF16":  # The upper half of a float32.
        values = (np.frombuffer(tensor["data"], "<u2").astype("<u4") << 16).view("<f4")
    elif tensor["dtype"] in _FLOATS:
        values = np.frombuffer(tensor["data"], _FLOATS[tensor["dtype"]])
    else:
        raise ValueError(f"{name!r} has the type {tensor['dtype']}; save it as float32 or float64")
    with np.errstate(invalid="ignore"):
        return as_array(values.reshape(tensor["shape"]), repr(name))


def _read_tensors(path: Path) -> dict[str, dict[str, Any]]:
    if not path.is_file():
        raise ValueError("no such file; the path of the weights starts at the scenario's folder")
    try:
        return dict(safetensors.deserialize(limits.read_within(path, limits.WEIGHTS_BYTES)))
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"not a safetensors file, or cut off ({error}); write it with "
            "safetensors.torch.save_file(model.state_dict(), path)"
        ) from None


def _key(layer: str, part: str) -> str:
    return f"{layer}.{part}" if layer else part


def _layers_in_order(tensors: dict[str, Any]) -> list[str]:
    """Order the layers by their numbers. Names without one do not tell the order."""
    parts = {name: name.rpartition(".") for name in sorted(tensors)}
    for name, (layer, _, part) in parts.items():
        if part not in ("weight", "bias") or _key(layer, "weight") not in tensors:
            raise ValueError(
                f"{name!r:.80} is not the weight or bias of a linear layer; if the network does "
                "not use it, list the layers that it uses as layers = [...]"
            )
    layers = sorted({layer for layer, _, _ in parts.values()})
    if len({re.sub(r"\d+", "#", layer) for layer in layers}) > 1:
        raise ValueError(f"the order of {layers!s:.200} is unclear; give it as layers = [...]")
    return sorted(layers, key=lambda layer: [int(number) for number in re.findall(r"\d+", layer)])


def read_layers(path: Path, names: list[str] | None) -> list[tuple[Array, Array]]:
    """Return `(weight, bias)` of each layer, stored as `NAME.weight` and `NAME.bias`."""
    tensors = _read_tensors(path)
    layers: list[tuple[Array, Array]] = []
    weights = units = 0
    for name in _layers_in_order(tensors) if names is None else names:
        key, bias_key = _key(name, "weight"), _key(name, "bias")
        if key not in tensors:
            raise ValueError(f"there is no tensor {key!r}; {suggest(key, tensors)}")
        shape = tensors[key]["shape"]
        if len(shape) != 2 or 0 in shape or (layers and shape[1] != len(layers[-1][0])):
            inputs = len(layers[-1][0]) if layers else "inputs"
            raise ValueError(f"{key!r} must have shape (outputs, {inputs}), got {tuple(shape)}")
        limits.EDGES.check(weights := weights + shape[0] * shape[1])
        limits.NODES.check(units := units + 2 * shape[0])
        bias = np.zeros(shape[0])
        if bias_key in tensors:
            bias = _as_floats(bias_key, tensors[bias_key])
        if bias.shape != (shape[0],):
            raise ValueError(f"{bias_key!r} must have shape ({shape[0]},), got {bias.shape}")
        layers.append((_as_floats(key, tensors[key]), bias))
    if not layers:
        raise ValueError("there is no layer; a network needs at least one")
    return layers
