"""The chance that the path crosses any face, with each kick charged once.

Give a face with the normal `a` an allowance `t` of its margin `b`. If it is crossed, the Gaussian
part `G` and the kicks `M` have `a'G + a'M >= b`, and so

    1 <= (a'M / t)^2 + max(0, 1 - max(0, b - a'G)^2 / t^2).

The mean of the second term is the face's `tail`. For the first, go backward with matrices
`P_k >= A' P_k+1 A` that are at least `a a' / t^2` for every face of step `k`. Then `M' P M` grows
in the mean by at most the largest eigenvalue of `W P_k+1`, where `W` is the noise's shape. Stop at
the first step that crosses a face: its chance is at most the sum of those growths and of the tails.

We take `P = weight * E^-1 + Y`, with `E` the kicks' ellipsoid in the funnel. With a weight of at
least 1, leaving that ellipsoid is paid for by the same sum, and faces beyond it cost nothing more.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import largest_eigenvalue
from wassprop_gym._jit.compile import kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.gaussian import normal_cdf, normal_density
from wassprop_gym.methods.path.faces import Faces
from wassprop_gym.methods.path.matrices import factor, pull_back, solve_lower, solve_transposed


@by_reference
class Ledger(NamedTuple):
    """What a pass leaves for pricing. Row `k` is about the arrival at step `k`."""

    matrices: Array  # A
    kicks: Array  # E
    spends: Array
    roots: Array  # (2, n, n): factors of the start's shape and of the noise's
    costs: Array  # written here: what each step adds to the bound
    # Working memory.
    squares: Array  # (5, n, n)
    vectors: Array  # (3, n)


def empty_ledger(steps: int, dim: int) -> Ledger:
    stack, row = np.zeros((steps + 1, dim, dim)), np.zeros(steps + 1)
    work = np.zeros((5, dim, dim)), np.zeros((3, dim))
    return Ledger(stack, stack.copy(), row, np.zeros((2, dim, dim)), row.copy(), *work)


@kernel
def threat(face: Any) -> float:
    """Estimate a face's cost, in units of the funnel's level. This only steers."""
    room = max(face["margin"] - 3 * face["deviation"], (face["margin"] + face["deviation"]) / 4)
    return float((face["kicks"] / room) ** 2) if room > 0 else 1e100


@kernel
def _excess(z: float) -> float:
    """Return `E max(0, Z - z)`."""
    return normal_density(z) - z * normal_cdf(-z)


@kernel
def _squared_excess(z: float) -> float:
    """Return `E max(0, Z - z)^2`."""
    return (1 + z * z) * normal_cdf(-z) - z * normal_density(z)


@kernel
def _tail(z: float, span: float, gaussian: bool) -> float:
    """Bound a tail, where `span` is `t` and `z` is `b - t`, both in deviations.

    With `y = max(0, Z - z) / span`, it is the mean of `2 y - y^2 + max(0, y - 1)^2`, and that is
    at most `min(1, 2 y)`.
    """
    if not gaussian:
        return math.exp(-z * z / 2) * min(1.0, 2 / (z * span)) if z > 0 else 1.0
    if span < 3e-3 or z > 25:
        return normal_cdf(-z) + 1e-300
    squares = _squared_excess(z) - _squared_excess(z + span)
    return (2 * _excess(z) - squares / span) / span * (1 + 1e-4)


@kernel
def allow(face: Any, price: float, gaussian: bool) -> None:
    """Split a margin, so that the tail plus `price / t^2` is about least. Any split is sound.

    It is least where `t^2 P(Z > z)`, times a `share`, is the price. That share is 1 if the mass
    beyond `z` lies close to `z`, and falls with `t` once that mass spreads over more than `t`.
    """
    margin, deviation = face["margin"], face["deviation"]
    if deviation == 0 or not margin > -8 * deviation:
        face["allowance"], face["tail"] = (margin, 0.0) if margin > 0 else (math.inf, 1.0)
        return
    if face["kicks"] == 0:
        face["allowance"], face["tail"] = math.inf, _tail(margin / deviation, 0.0, gaussian)
        return
    rare = min(max(10 * price / (margin * margin), 1e-290), 0.5)
    z = math.sqrt(-2 * math.log(rare))
    if z * deviation < 0.2 * margin:
        face["allowance"] = t = margin - z * deviation
        face["tail"] = rare * min(1.0, 2 * deviation / (z * t)) * (0.4 / z if gaussian else 1.0)
        return
    t = max(margin - (z - 1.5) * deviation, deviation, math.sqrt(2 * price))
    for _ in range(6):  # Newton's method on the logarithms
        z = max((margin - t) / deviation, 0.0)
        rate = (z + math.sqrt(z * z + 2.5)) / 2
        spread = t * rate / deviation
        share = spread / (spread + 2.7)
        gap = math.log(share * t * t / (price * (2.5 * rate if gaussian else 1.0))) - z * z / 2
        t *= math.exp(min(max(-gap / (3 - share + spread), -30.0), 0.5))
        if abs(gap) < 0.2:
            break
    t = t if 0 < t < math.inf else deviation
    face["allowance"], face["tail"] = t, _tail((margin - t) / deviation, t / deviation, gaussian)


@kernel
def split_margins(faces: Faces, count: int, level: float, gaussian: bool) -> tuple[float, float]:
    """Give each face its allowance. Return the sum of the tails, and the weight that covers all."""
    worst, total, tails, weight = 1e-300, 1e-300, 0.0, 0.0
    for k in range(count):
        share = threat(faces.rows[k])
        worst, total = max(worst, share), total + share
    for k in range(count):
        face = faces.rows[k]
        allow(face, 0.7 * level * worst / total * face["kicks"] ** 2 + 1e-300, gaussian)
        tails, weight = tails + face["tail"], max(weight, (face["kicks"] / face["allowance"]) ** 2)
    return tails, weight


@kernel
def weight_for(faces: Faces, count: int, weight: float, most: float) -> float:
    """Raise a weight until it leaves at most so many faces to be covered one by one."""
    while weight > 0:
        left = 0
        for k in range(count):
            left += (faces.rows[k]["kicks"] / faces.rows[k]["allowance"]) ** 2 > weight
        if left <= most:
            break
        weight *= 1.2
    return weight


@kernel
def _cover(weight: float, normal: Array, allowance: float, ledger: Ledger) -> None:
    """Enlarge `Y` until `P >= v v'`, for `v = normal / allowance`, where `E = L L'`.

    For any `q` with `q'Pq < 1`, write `v = P q + u`. By Cauchy-Schwarz, `P + u u' / (1 - q'Pq)`
    will do. The `q` that adds least, in the metric of `E`, solves `(P + s E^-1) q = v` with `v'q =
    1`, for some `s >= 0`. All is done in the coordinates in which `E` is the identity.
    """
    extra, lower, whitened, shifted, root = (
        ledger.squares[0],
        ledger.squares[1],
        ledger.squares[2],
        ledger.squares[3],
        ledger.squares[4],
    )
    v, q, u, size = ledger.vectors[0], ledger.vectors[1], ledger.vectors[2], len(normal)
    length = shift = trace = 0.0
    for i in range(size):
        v[i] = 0.0
        for j in range(i, size):
            v[i] += lower[j, i] * normal[j] / allowance
        length, trace = length + v[i] * v[i], trace + whitened[i, i]
    shift = max(length - weight - trace, 0.0) + 1e-9 * length
    for _ in range(8):
        for i in range(size):
            for j in range(i + 1):
                shifted[i, j] = whitened[i, j]
            shifted[i, i], q[i] = shifted[i, i] + weight + shift, v[i]
        factor(shifted, root)
        solve_lower(root, q)
        solve_transposed(root, q)
        reach = square = 0.0
        for i in range(size):
            reach, square = reach + v[i] * q[i], square + q[i] * q[i]
        if reach - 1 < 0.2 * shift * square:
            break
        shift += reach * (reach - 1) / square * 1.001
    left = 1.0
    for i in range(size):
        pulled = weight * q[i]
        for j in range(size):
            pulled += whitened[i, j] * q[j]
        u[i], left = v[i] - pulled, left - q[i] * pulled
    if not left > 1e-9:
        left = 1.0
        for i in range(size):
            u[i] = v[i]
    for i in range(size):
        for j in range(size):
            whitened[i, j] += u[i] * u[j] / left
    solve_transposed(lower, u)
    for i in range(size):
        for j in range(size):
            extra[i, j] += u[i] * u[j] / left


@kernel
def _cover_step(faces: Faces, first: int, stop: int, weight: float, ledger: Ledger) -> bool:
    """Cover one step's faces, the nearest first. Tell whether the funnel left any to cover."""
    nearest, most = -1, weight
    for k in range(first, stop):
        needed = (faces.rows[k]["kicks"] / faces.rows[k]["allowance"]) ** 2
        if needed > most:
            nearest, most = k, needed
    if nearest < 0:
        return False
    squares = ledger.squares
    factor(ledger.kicks[faces.rows[first]["step"]], squares[1])
    pull_back(squares[1], squares[0], squares[2], squares[3])
    for turn in range(first - 1, stop):
        k = nearest if turn < first else turn
        face = faces.rows[k]
        if turn != nearest and (face["kicks"] / face["allowance"]) ** 2 > weight:
            _cover(weight, faces.normals[k], face["allowance"], ledger)
    return True


@kernel
def price(faces: Faces, count: int, last: int, weight: float, ledger: Ledger) -> float:
    """Bound the chance of a crossing up to step `last`, for faces in the order of their steps."""
    extra, squares, total, active, stop = ledger.squares[0], ledger.squares, 0.0, False, count
    extra[:] = 0.0
    for step in range(last, -1, -1):
        first, cost = stop, weight * ledger.spends[step]
        while first > 0 and faces.rows[first - 1]["step"] == step:
            first -= 1
            cost += faces.rows[first]["tail"]
        active, stop = _cover_step(faces, first, stop, weight, ledger) or active, first
        if active and ledger.spends[step] > 0:
            pull_back(ledger.roots[min(step, 1)], extra, squares[2], squares[3])
            cost += largest_eigenvalue(squares[2], 5, squares[2], squares[3])
        if active and step > 0:
            pull_back(ledger.matrices[step], extra, extra, squares[3])
        ledger.costs[step] = cost = cost * (1 + 1e-9) if cost < 1 else 1.0
        total += cost
    return total
