"""Seeded programs in NumPy and PyTorch, and a judge of whether their traces compute the same.

A program makes vectors of three entries and scalars, of any type, and changes some in place. It
returns them all. The judge takes the tracer's bare recording, which no comparison has checked.
"""

import contextlib
import copy
import math
import re
import warnings
from typing import NamedTuple

import numpy as np

from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.tracing.numpy_frontend import NumpyFunction

# In a template, V is a vector, S a scalar, C a condition on a vector and B one on a scalar, all
# made so far. T is a threshold, K a small constant of any type, D a type and I an index.
VECTORS = """
V + V; V - V; V * V; V + K; K * V; K - V; V * S; V + S; V / 4; V ** 2; -V; abs(V); C; C; C + C
C * V; C & C; C | C; C ^ C; ~C; ~V; V & V; V | C; C * K; C + K; C - 1 * C; (C + C) * K
lib.where(C, V, V); lib.where(C, K, K); lib.where(B, V, K); lib.where(C, C, C); lib.where(C, V, T)
lib.maximum(V, V); lib.minimum(V, C); lib.clip(V, -abs(T), abs(T)); lib.clip(V, 0, 1); lib.tanh(V)
lib.sin(C); lib.sign(V); lib.square(V); lib.reciprocal(1 + abs(V)); lib.logical_not(C)
lib.logical_xor(C, C); lib.cumsum(V, 0); lib.cumsum(C, 0); lib.roll(V, 1); V[[2, 0, 0]]; V[:]
V.reshape(3, 1)[:, 0]; lib.stack([S, S, B]); lib.stack([V, C]).sum(0); lib.zeros_like(V)
lib.ones_like(C); lib.full_like(V, K); lib.zeros(3, dtype=V.dtype); lib.zeros(3, dtype=D)
lib.concatenate([V, C])[2:5]; lib.outer(V, C)[I]; lib.diag(V)[I]; lib.asarray(V); copy.deepcopy(V)
lib.asarray(V, dtype=D); lib.asarray([S, B, K]); lib.asarray([B, B, B]); lib.add(C, C); V
K ** C; V ** C
"""
SCALARS = """
V[I]; V[I]; C[I]; B; B + B; S + S; S * B; S - K; B + B + K; K + B + B; ~B; ~S; B & B; V.sum()
C.sum(); V.mean(); V.max(); C.max(); V.min(); V.prod(); C.any(); C.all(); V @ V; C @ C; sum(C)
sum([B, B]); lib.where(B, K, K); lib.where(B, S, S); lib.sum(V, dtype=D); lib.dot(V, V); S
lib.trace(lib.outer(C, C)); lib.einsum("i,i", V, V); lib.einsum("i->", C); lib.inner(V, V)
V.argmax(); lib.argmin(V); lib.argmax(C * 2); lib.outer(V, V).argmin(1)[I]
"""
WRITES = """
V[I] = S; V[I] = B; V[I] += B; V[I] += S; V[I] = K; V[I] *= K; V += V; V += C; V *= K; V -= S
V[1:] = V[:2]; V[:2] += V[1:]; V[C] = K; V[C] = S; V[...] = C; V[[0, 2]] = S; V |= C; S += B
S *= K; lib.add(V, V, out=V); lib.multiply(C, K, out=V); lib.add(C, C, out=V); V[V] = K
with suppress(Exception): V[I] = math.sqrt(S - T)
with suppress(ValueError, TypeError): V += float(S > T)
"""
OWN = {
    "numpy": (
        """
        V.astype(D); C.astype(D); C.astype(V.dtype); V.astype(D, copy=False); V.copy(); V[::-1]
        np.array([S, S, S]); np.array([B, B, B]); np.array([B, K, S]); np.array([B, B, K], dtype=D)
        np.array(V); np.array(C); np.zeros(3); np.full(3, S); np.r_[B, S, K]; np.r_[C[:2], B]
        np.hstack([B, S, K]); np.append(V[:2], B); np.select([C, C], [V, K], K)
        np.cumsum([B, B, B]); np.heaviside(V - T, K); C.mean() + V
        np.diff(np.append(V, S)); np.add([B, B, B], C); np.maximum.accumulate(V); np.cross(V, V)
        np.add(C, C, dtype=D); np.sum([C, C], axis=0); np.convolve(V, C)[1:4]
        np.outer(C, C) @ V; np.array(C.tolist()); np.interp(V, [-1, 0, 4], [2, 0, 1]); np.copy(C)
        """,
        """
        np.sum([B, B]); np.sum([B, S]); np.mean([B, B, K]); np.max([S, B]); np.prod([B, K])
        np.dot([B, B], [B, B]); np.add.reduce([B, B]); np.count_nonzero(C); np.linalg.norm(V, 1)
        np.array([B, K])[0]; S.astype(D); B.item() + B.item(); sum(C.tolist()); np.average(C)
        np.any([B, B]); V.sum(initial=K); np.array(S); np.vdot(C, C); np.trapezoid(C); np.ptp(V)
        """,
        """
        V.fill(S); np.copyto(V, C); V.put([1], B); np.clip(V, -1, 1, out=V); V.flat[I] = B
        np.add.at(V, [0, 0], K); np.cumsum(C, out=V); np.putmask(V, [True, False, True], B)
        with suppress(TypeError): V *= np.isfinite(np.array([S, S, S]))
        """,
    ),
    "torch": (
        """
        V.to(D); C.to(D); C.to(V.dtype); V.type_as(V); V.clone(); V.flip(0); V.relu(); C.float()
        torch.tensor([S, B, K]); torch.tensor([B, B, B]); torch.tensor(data=[S, S, S]); V.detach()
        torch.as_tensor([S, S, B], D); V.new_tensor([S, K, B]); V.masked_fill(C, K); S.expand(3)
        torch.add(V, C, alpha=2); torch.max(V, V); V.clamp(min=K); torch.full((3,), S); C.sigmoid()
        torch.Tensor([S, S, S]); V.view(D); torch.lerp(V, V, 0.25); torch.addcmul(V, V, V)
        torch.nn.functional.rms_norm(V, (3,)); torch.from_numpy(V.clone().numpy()); V.new([S, S, S])
        """,
        """
        V.amax(); V.norm(1); V.max(0).values; S.to(D); torch.count_nonzero(C); C.sum(dtype=D)
        torch.tensor(S); S.clone()
        """,
        """
        V.add_(C); V.copy_(V); V.fill_(S); V.clamp_(-1, 1); V.masked_fill_(C, K); V.zero_()
        V.mul_(C); V.data[I] = S; V.numpy()[I] = 2; V.apply_(abs); torch.sum(C, 0, out=S)
        """,
    ),
}
TYPES = ("bool", "int64", "int32", "int8", "uint8", "float32", "float64", "float64", "float16")
CONSTANTS = ("0", "1", "2", "3", "-1", "100", "True", "0.5", "2.0", "-1.5")
POINTS = 16


class Program(NamedTuple):
    library: str
    precision: str
    source: str
    thresholds: list[float]


class Verdict(NamedTuple):
    """`outcome` is "same", "refused" or "different". `unclear` counts points left to rounding."""

    outcome: str
    unclear: int = 0
    detail: str = ""


def _templates(library):
    common = (VECTORS, SCALARS, WRITES)
    joined = (both + own for both, own in zip(common, OWN[library], strict=True))
    return [[part.strip() for part in re.split("[;\n]", text) if part.strip()] for text in joined]


def _namespace(library, seen):
    lib = __import__(library)
    names = {"lib": lib, "np": np, "math": math, "copy": copy, "suppress": contextlib.suppress}
    return names | {library: lib, "seen": seen}


def _input(library, precision, point):
    lib = __import__(library)
    return lib.asarray(np.array(point), dtype=getattr(lib, precision))


def _draw(rng, library):
    """Add random statements, and keep those that run on numbers."""
    precision = "float32" if library == "torch" and rng.random() < 0.4 else "float64"
    thresholds = (rng.choice([-1, 1, 1], 3) * 10 ** rng.uniform(-6, 6, 3)).tolist()
    names, lines, templates = {"V": ["x"], "S": ["x[0]", "x[1]", "x[2]"]}, [], _templates(library)

    def pick(options):
        return options[rng.integers(len(options))]

    def fill(match):
        if (letter := match[0]) in "CB":
            operand = pick(names["V" if letter == "C" else "S"])
            return f"({operand} {pick(['>', '>', '<', '>=', '<='])} {pick(thresholds)!r})"
        if letter in names:
            return pick(names[letter] + names[letter][-2:])
        choices = {"T": thresholds, "K": CONSTANTS, "I": "012", "D": [f"lib.{t}" for t in TYPES]}
        return f"({pick(choices[letter])})" if letter in "TK" else pick(choices[letter])

    space, size = _namespace(library, None), rng.integers(2, 7)
    space["x"] = _input(library, precision, [0.7, -1.3, 2.1])
    while len(lines) < size:
        kind = rng.choice(3, p=[0.45, 0.25, 0.3])
        line, name = re.sub(r"\b[VSCBTKDI]\b", fill, pick(templates[kind])), f"v{len(lines)}"
        line = line if kind == 2 else f"{name} = {line}"
        with contextlib.suppress(Exception):
            exec(line, space)
            if kind == 2 or np.shape(space[name]) == ((3,), ())[kind]:
                lines.append(line)
                names.get("VS."[kind], []).append(name)
    made = [name for name in names["V"] + names["S"] if "[" not in name]
    body = [text for line in lines for text in (line, "seen(locals())")]
    source = "\n    ".join(["def f(x):", "seen(locals())", *body, f"return [{', '.join(made)}]"])
    return Program(library, precision, source, thresholds)


def _points(rng, thresholds):
    """Each entry lies a little or far to one side of a threshold, or has any size."""
    near = rng.choice(thresholds, (POINTS, 3)) * rng.choice([0.3, 0.99, 1.01, 3], (POINTS, 3))
    anywhere = rng.normal(size=(POINTS, 3)) * 10 ** rng.uniform(-6, 6, (POINTS, 1))
    points = np.where(rng.random((POINTS, 1)) < 0.6, near, anywhere)
    return points.astype(np.float32).astype(np.float64)


def _numbers(value):
    return np.ravel(np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=float))


def _function(program, seen=lambda variables: None):
    space = _namespace(program.library, seen) | {"__name__": "program"}
    exec(program.source, space)
    return space["f"]


def _run(program, f, point):
    return np.concatenate([_numbers(v) for v in f(_input(*program[:2], point))])


def _rounding(program, point):
    """Return how far rounding may move a result, and whether it may decide a comparison."""
    values = []
    _run(program, _function(program, lambda now: values.extend(map(_numbers, now.values()))), point)
    values = np.concatenate(values)
    is_single = program.precision == "float32" or re.search("32|torch|float\\(\\)", program.source)
    is_single = is_single or program.library == "torch"  # where 0.5 * mask is float32
    error = (1e-5 if is_single else 1e-12) * np.max(
        abs(values), initial=0, where=np.isfinite(values)
    )
    inexact = values[values != np.round(values)]
    is_close = (abs(inexact[:, None] - [0.0, *program.thresholds]) < error / 50).any()
    return error, is_close or not np.isfinite(values).all()


def _record(program, f, points):
    if program.library == "numpy":
        return NumpyFunction(f, 3, 0).record(points).graph
    import torch

    from wassprop_gym.dynamics.tracing.torch_frontend import TorchFunction

    dtype = getattr(torch, program.precision)
    return TorchFunction(f, 3, 0, dtype, torch.device("cpu"), False).record(points).graph


def judge(library, seed):
    """Write the program with this seed, and hold its trace against it."""
    rng = np.random.default_rng([seed, library == "torch"])
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        program = _draw(rng, library)
        f, wanted = _function(program), {}
        for point in _points(rng, program.thresholds):
            with contextlib.suppress(Exception):
                wanted[tuple(point)] = _run(program, f, point)
        points = np.array(list(wanted))
        try:
            graph = _record(program, f, points)
        except Exception as error:
            return Verdict("refused", detail=f"{type(error).__name__}: {error}")
        unclear = 0
        for point, found in zip(wanted, evaluate(graph, points), strict=True):
            if np.allclose(found, wanted[point], rtol=1e-12, atol=0):
                continue
            error, is_close = _rounding(program, point)
            if not (abs(found - wanted[point]) <= error).all():
                if not is_close:
                    values = f"at {point}\nwanted {wanted[point].tolist()}\nfound  {found.tolist()}"
                    source = program.source.replace("    seen(locals())\n", "")
                    return Verdict("different", unclear, f"{source}\n{program.precision} {values}")
                unclear += 1
    return Verdict("same", unclear)
