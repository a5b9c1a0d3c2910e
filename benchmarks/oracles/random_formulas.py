"""Every operation, seeded compositions that run in NumPy or PyTorch, and points to try them on."""

import itertools

import numpy as np

# Each takes the library and three numbers. These are defined and Lipschitz on any box.
SMOOTH = {
    "sin": lambda lib, a, *_: lib.sin(a),
    "cos": lambda lib, a, *_: lib.cos(a),
    "atan": lambda lib, a, *_: lib.arctan(a),
    "tanh": lambda lib, a, *_: lib.tanh(a),
    "exp": lambda lib, a, *_: lib.exp(a),
    "sigmoid": lambda lib, a, *_: 1 / (1 + lib.exp(-a)),
    "softplus": lambda lib, a, *_: lib.log(1 + lib.exp(a)),
    "square": lambda lib, a, *_: a**2,
    "cube": lambda lib, a, *_: a**3,
    "product": lambda lib, a, b, c: a * b,
    "quotient": lambda lib, a, b, c: a / (1 + b**2),
    "smooth root": lambda lib, a, *_: lib.sqrt(0.5 + a**2),
}
KINKED = {
    "relu": lambda lib, a, *_: lib.clip(a, 0, None),
    "leaky": lambda lib, a, *_: lib.where(a > 0, a, 0.1 * a),
    "steep": lambda lib, a, *_: lib.where(a > 0, a, 3 * a),
    "abs": lambda lib, a, *_: lib.abs(a),
    "clip": lambda lib, a, *_: lib.clip(a, -0.5, 1),
    "max": lambda lib, a, b, c: lib.maximum(a, b),
    "min": lambda lib, a, b, c: lib.minimum(a, b),
}
SINGULAR = {
    "tan": lambda lib, a, *_: lib.tan(a),
    "log": lambda lib, a, *_: lib.log(a),
    "sqrt": lambda lib, a, *_: lib.sqrt(a),
    "reciprocal": lambda lib, a, *_: 1 / a,
    "inverse square": lambda lib, a, *_: a**-2.0,
    "inverse cube": lambda lib, a, *_: a**-3.0,
    "inverse root": lambda lib, a, *_: a**-0.5,
    "power 1.5": lambda lib, a, *_: a**1.5,
    "power 3.5": lambda lib, a, *_: a**3.5,
    "divide": lambda lib, a, b, c: a / b,
}
JUMPING = {
    "sign": lambda lib, a, *_: lib.sign(a),
    "where": lambda lib, a, b, c: lib.where(a > 0.5, b, c),
    "logic": lambda lib, a, b, c: lib.where((a >= 0) & ~(b > 1) | (c < -1), a, b + 1),
}
LIPSCHITZ = SMOOTH | KINKED
OPERATIONS = LIPSCHITZ | SINGULAR | JUMPING
ACTIVATIONS = {"relu": 1.0, "tanh": 1.0, "sigmoid": 0.25}  # and their steepest slopes


def composition(rng, dim, operations, size=5, inputs=None):
    """Return `f(x, lib=np)`: each operation reads affine mixtures of all values before it."""
    inputs, names = inputs or dim, rng.choice(list(operations), size)

    def mixtures(count, width):
        weights = rng.normal(size=(count, width + 1)) * (rng.random((count, width + 1)) < 0.6)
        weights[:, -2] += 0.3
        return (0.6 * weights).tolist()

    layers = [mixtures(3, inputs + k) for k in range(size)]
    last = mixtures(dim, inputs + size)

    def mix(rows, values):
        return [sum(w * v for w, v in zip(row, [*values, 1], strict=True) if w) for row in rows]

    def f(x, lib=np):
        values = [x[..., i] for i in range(inputs)]
        for name, rows in zip(names, layers, strict=True):
            values.append(operations[name](lib, *mix(rows, values)))
        return lib.stack(mix(last, values), -1)

    return f


def network(rng, sizes, activation):
    """Return a perceptron for batches of states, and the product of its layers' norms."""
    shapes = itertools.pairwise(sizes)
    layers = [(rng.normal(size=s) * 1.5 / np.sqrt(s[0]), rng.normal(size=s[1])) for s in shapes]

    def f(x):
        for weights, bias in layers[:-1]:
            x = OPERATIONS[activation](np, x @ weights + bias)
        return x @ layers[-1][0] + layers[-1][1]

    norms = [np.linalg.norm(weights, 2) for weights, _ in layers]
    return f, np.prod(norms) * ACTIVATIONS[activation] ** (len(layers) - 1)


def points_in(rng, low, high, count):
    """Sample a box, perhaps unbounded, with extra weight on its faces and on 0."""
    shape = (count, len(low))
    reach = 10 ** rng.uniform(-1, 2.5, shape)
    start = np.where(np.isfinite(low), low, np.minimum(high, 0) - reach)
    stop = np.where(np.isfinite(high), high, np.maximum(low, 0) + reach)
    points = start + (stop - start) * rng.uniform(-0.1, 1.1, shape)
    return np.clip(np.where(rng.random(shape) < 0.03, 0.0, points), start, stop) + 0.0
