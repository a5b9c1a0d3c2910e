"""What auto_LiRPA 0.3 expects of NumPy 1 and PyTorch 1. Only tests and benchmarks supply it."""

import contextlib
import sys
import types
import warnings

import numpy as np
import pytest
import torch
import torch.onnx.symbolic_helper


def _attribute(node, name):
    return getattr(node, node.kindOf(name))(name)


@contextlib.contextmanager
def old_interfaces():
    """Supply the three missing names, and take them away again."""
    arraysetops = types.ModuleType("numpy.lib.arraysetops")
    arraysetops.isin = np.isin
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setitem(sys.modules, arraysetops.__name__, arraysetops)
        patch.setattr(torch.onnx.symbolic_helper, "_set_opset_version", lambda _: None, False)
        patch.setattr(torch._C.Node, "__getitem__", _attribute, False)
        yield
