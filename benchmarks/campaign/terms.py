"""The terms of the bounds whose loss the campaign must notice."""

from typing import NamedTuple


class Term(NamedTuple):
    """`place` stands once in the module, and marks the term with backticks. `rest` replaces it.

    The cases that rest on it are those of a family, on a route and with a kind of map if given.
    """

    module: str
    place: str
    rest: str
    family: str
    route: str | None = None
    kind: str | None = None


_QUANTIZED, _LINEARIZED, _PATH = (
    "methods/quantized/step",
    "methods/linearized/step",
    "methods/path/",
)
_BY_POINTS, _BY_TANGENTS = ("balls", "quantized"), ("balls", "linearized")
_BY_PATHS, _IN_WORLDS = ("paths", "path"), ("worlds", "path")
_FLOWS, _IN_A_STEP, _BETWEEN = "dynamics/flows/", ("flows", "step"), ("flows", "between")
_OBSERVER, _ESTIMATED = "estimation/observer", "tubes/estimated"
_HIDDEN = "dynamics/hidden/"
_BY_TABLES = "episodes", "continuous", "affine"
_TABLE, _SUMS, _FUNNEL, _REST = (
    f"tubes/{name}" for name in ("tabulated", "responses", "propagated", "terminal")
)
_STRIDES, _MOVING = "clearance/strides", ("plans", "motion")

# fmt: off
TERMS = {
    "quantized-noise": Term(_QUANTIZED, '["noise"] = `noise.radius`', "0.0", *_BY_POINTS),
    "quantized-compression": Term(_QUANTIZED, '["compression"] = `kept.error`', "0.0", *_BY_POINTS),
    "quantized-quantization": Term(
        _QUANTIZED, "distance = radius + `cells.error`", "0.0", *_BY_POINTS),
    "quantized-radius": Term(_QUANTIZED, "distance = `radius` + cells.error", "0.0", *_BY_POINTS),
    "quantized-jumps": Term(
        _QUANTIZED, '"jumps": `total - smooth`', "0.0", *_BY_POINTS, "switching"),
    "quantized-escape": Term(
        _QUANTIZED, "escaped += `max_hazard_probability`(", "lambda *_, **__: 0.0", *_BY_POINTS),
    "cap-moment": Term(
        "methods/moments", "math.hypot(`reach`, spread) + noise.radius", "0.0", "balls", "auto",
        "switching"),
    "cap-noise": Term(
        "methods/moments", "math.hypot(reach, spread) + `noise.radius`", "0.0", "balls", "auto",
        "switching"),
    "risk-sum": Term("methods/findings", "`np.cumsum(step_risks)`", "step_risks", *_BY_TANGENTS),
    "reach-risk": Term("methods/findings", "arrivals - `risks`", "0.0", *_BY_TANGENTS),
    "grid-budget": Term(
        "methods/grid/worst_case", "extra + price * `self._budget`", "0.0", "balls", "grid"),
    "grid-noise": Term(
        "methods/grid/recursion", "WorstCase(`system.noise`,",
        "type(system.noise)(system.noise.center, 0)", "balls", "grid"),
    "linearized-gain": Term(
        _LINEARIZED, 'radius = `gain` * balls.heads[source]["radius"]', "min(gain, 1.0)",
        *_BY_TANGENTS),
    "linearized-remainder": Term(
        _LINEARIZED, "work.errors[0, i] += `weight` *", "0.0", *_BY_TANGENTS, "smooth"),
    "linearized-merge": Term(_LINEARIZED, "radius += `math.sqrt(merging)` +", "0.0", *_BY_TANGENTS),
    "linearized-noise": Term(
        _LINEARIZED, '`noise.heads[0]["radius"]` + rounding', "0.0", *_BY_TANGENTS),
    "linearized-slopes": Term(
        _LINEARIZED, "rest += `(hull[1, i, j] - hull[0, i, j]) / 2`", "0.0", *_BY_TANGENTS,
        "saturated"),
    "shape-noise": Term(
        _LINEARIZED, "`noise.shapes[0, i, j]` * (total / added)", "0.0", *_BY_TANGENTS),
    "probability-budget": Term(
        "bounds/dual", "tied = `1 / power`, 0.0", "0.0", *_BY_TANGENTS, "affine"),
    "probability-center": Term(
        "bounds/dual", "bound += `weight * value`", "0.0", *_BY_TANGENTS, "affine"),
    "monitor-lost": Term(
        "estimation/belief", '`min(ball.heads[0]["escaped"] + outside, 1.0)`', "0.0", "balls",
        "open_loop", "affine"),

    "path-gaussian": Term(_PATH + "funnel", "+= `source.covariance[i, j]`", "0.0", *_BY_PATHS),
    "path-deviations": Term(
        _PATH + "funnel", '`funnel.head[0]["deviations"]` * parts[0]', "0.0", *_BY_PATHS),
    "path-drift": Term(_PATH + "funnel", "`(1 + p) * shape[i, j]`", "0.0", *_BY_PATHS, "affine"),
    "path-kicks": Term(_PATH + "funnel", "`1 / spend`", "1e-3", *_BY_PATHS),
    "path-tie": Term(_PATH + "funnel", "`_TIE * center[i]`", "0.0", *_BY_PATHS, "switching"),
    "path-mixture": Term(_PATH + "sources", "+= `offsets[i, j]`", "0.0", *_BY_PATHS),
    "path-tails": Term(_PATH + "pricing", 'cost += `faces.rows[first]["tail"]`', "0.0", *_BY_PATHS),
    "path-growth": Term(
        _PATH + "pricing", "`largest_eigenvalue(squares[2], 5, squares[2], squares[3])`", "0.0",
        *_BY_PATHS, "affine"),
    "path-spends": Term(_PATH + "pricing", "`weight * ledger.spends[step]`", "0.0", *_BY_PATHS),
    "path-curvature": Term(
        _PATH + "relaxation", "offset, `(most - least) / 2`", "0.0", *_BY_PATHS, "smooth"),
    "path-product": Term(
        _PATH + "relaxation", "shift - a0 * b0, `own`)", "0.0", *_BY_PATHS, "smooth"),
    "path-kink": Term(
        _PATH + "relaxation", "`-share * min(low, 0.0) / 2`", "0.0", *_BY_PATHS, "saturated"),
    "path-jump": Term(
        _PATH + "relaxation", "`max(-low, high) / 2`", "0.0", *_BY_PATHS, "switching"),
    "path-neurons": Term(
        _PATH + "curvature", "box[k] + `halves[k]`", "0.0", *_BY_PATHS, "smooth"),
    "path-old-errors": Term(
        _PATH + "step", "+= `weight * column[j]`", "0.0", "paths", "open_loop"),
    "path-error": Term(_PATH + "maps", "self.slack(`1.0`)", "0.0", *_BY_PATHS),
    "path-box": Term(_PATH + "bound", "`balls.spreads[slot, i]` if course.sure", "0.0", *_BY_PATHS),
    "path-pieces": Term(
        _PATH + "findings", "`np.max`([piece.risks for piece in pieces]", "np.min", *_BY_PATHS),
    "path-target": Term(
        _PATH + "bound", 'latest["faces_before"] + `latest["goal_faces"]`', "0", *_BY_PATHS),
    "path-features": Term(
        _PATH + "faces", 'abs(weight) * (`form["error"]`', "0.0", *_IN_WORLDS, "smooth"),
    "path-clock": Term(_PATH + "bound", "course.clock + `step`, latest", "0", *_IN_WORLDS),

    "moving-shift": Term("bounds/motion", "`(step - listed)` * rows", "0", "worlds", "linearized"),
    "moving-growth": Term(
        "bounds/motion", "placed[row, dim] += `placed[spare, dim]`", "0.0", "worlds", "linearized"),
    "angle-turns": Term(
        "bounds/motion", "else math.floor(turns) + `pick`", "3 * pick", "worlds", "linearized"),
    "function-slopes": Term(
        "hazards/mapped", "`(high - low) / 2 * work.halves[i]`", "0.0", "worlds", "linearized"),
    "ellipsoid-radius": Term(
        "regions/ellipsoid", "along - `radius` * (1 + _ON_BOUNDARY)", "0.7 * radius", *_IN_WORLDS),
    "ball-error": Term(
        "dynamics/model_error", "`float(np.linalg.norm(bounds))`", "0.0", "worlds", "linearized"),
    "levels-added": Term(
        "methods/levels/chain", "add_error(levels, `added`,", "1e-3 * added", "laws", "planar"),
    "invariant-gain": Term("methods/invariant", "`gain * distance`", "0.0", "laws", "invariant"),
    "expectation-radius": Term(
        "certificates/expectation", "`least_radius(ball)`, ball.order)\n    yield", "0.0", "laws"),

    "flow-remainder": Term(_FLOWS + "runge_kutta", "`0.7 * h**5`", "0.0", *_IN_A_STEP, "smooth"),
    "flow-curves": Term(
        _FLOWS + "majorants", "multiply(`curve`, raised[order])", "0.0", *_IN_A_STEP, "smooth"),
    "flow-products": Term(
        _FLOWS + "majorants", "return `_convolve(first, last, order)`", "0.0", *_IN_A_STEP,
        "smooth"),
    "flow-kinks": Term(
        _FLOWS + "majorants", "if `not any(rough)`:", "True", *_IN_A_STEP, "saturated"),
    "flow-jumps": Term(
        _FLOWS + "majorants", "if `local.jumps` else", "False", *_IN_A_STEP, "switching"),
    "flow-growth": Term(
        _FLOWS + "runge_kutta", "(`span / k`, bounds", "0.0", *_IN_A_STEP, "smooth"),
    "flow-inherited": Term(
        _FLOWS + "runge_kutta", "action, h, `error`)", "[0.0] * dim", *_IN_A_STEP),
    "flow-escape": Term(
        _FLOWS + "runge_kutta", "algebra.add(each, `escape`)", "0.0", *_IN_A_STEP, "smooth"),
    "flow-sag": Term(_FLOWS + "runge_kutta", "`span * span / 8`", "0.0", *_IN_A_STEP),
    "flow-off-chord": Term(
        _FLOWS + "runge_kutta", "(`1.0`, _off_chord(states))", "0.0", *_IN_A_STEP),
    "flow-linear-sag": Term(
        _FLOWS + "linear", "`np.abs(gaps).max(axis=0)` +", "0.0", *_IN_A_STEP, "affine"),
    "flow-outward": Term(
        "dynamics/graph/operations/outward", "high if `p > 0` else", "p < 0", *_IN_A_STEP),
    "between-faces": Term(_PATH + "bound", "clear and `len(taken.waypoints)`", "0", *_BETWEEN),
    "between-margin": Term(_PATH + "between", '["error"] + `margin` +', "0.0", *_BETWEEN),
    "between-ends": Term(_PATH + "between", "`(2 * end - 1)` * weight", "0", *_BETWEEN),
    "between-motion": Term(_PATH + "between", "`leeway` * rate(", "0.0", *_BETWEEN),
    "between-features": Term(_PATH + "between", '["error"] = `half` +', "0.0", *_BETWEEN),
    "between-moment": Term("bounds/motion", "+= `share` * rate(", "0.0", *_BETWEEN),
    "between-growth": Term("bounds/motion", "sign * `leeway` *", "0.0", *_BETWEEN, "affine"),
    "between-window": Term("bounds/motion", "(`1` if share > 0", "2", *_BETWEEN),
    "refutation-allowance": Term(
        "certificates/runs", "IN_FLOW] += `in_flow`", "0.0", *_BETWEEN),
    "refutation-weight": Term(
        "certificates/counterexample", "`attack.weight` * least", "1.0", "verdicts", "false"),
    "refutation-confidence": Term(
        "certificates/counterexample", "failures + 1, `DOUBT`)", "1 - DOUBT", "verdicts", "false"),
    "pieces-joined": Term(
        _PATH + "covers", "`np.maximum`(self.risks,", "np.minimum", *_BETWEEN),
    "lifted-shares": Term(
        _HIDDEN + "products", "`weights.sum() / weight` if", "1.0", "lifted", "paths", "affine"),
    "lifted-first-draw": Term(
        _PATH + "offline", "pack_ball(`self._first`)", "around_zero(dim)", "lifted", "paths"),
    "lifted-first-radius": Term(_PATH + "bound", "`not model.drawn`", "True", "lifted", "paths"),
    "lifted-first-ball": Term("methods/task", "middle) if `drawn` else", "None", "lifted", "balls"),
    "lifted-first-grid": Term(
        "methods/task", "None if `first_draw(self.system)`", "None", "lifted", "grid"),
    "lifted-misreading": Term(
        _HIDDEN + "lifting", "exact, `state[layout.misreading]`", "[0.0] * len(exact)", "lifted"),
    "lifted-queue": Term(_HIDDEN + "lifting", "`system.delay` * system.action", "0", "lifted"),
    "lifted-late-plan": Term("methods/lifting", "min(`system.delay`, steps)", "0", "lifted"),
    "lifted-parameters": Term(
        _HIDDEN + "lifting", "] = `parameter_limits(system.parameters)`",
        "parameter_limits(system.parameters).mean(axis=0)", "lifted", "paths"),
    "lifted-parameter-error": Term(
        _HIDDEN + "lifting", "middle, `reaches`, error)", "0 * reaches", "lifted", "balls"),
    "lifted-error": Term(
        _HIDDEN + "lifting", "= `replay(error, arguments)`", "errors[layout.state]", "lifted"),
    "lifted-action-limits": Term(
        "certificates/forms", "bounded(`_action_limits(lifted)`)",
        "np.zeros((2, 1))", "lifted", "bounded"),
    "lifted-marginal": Term(
        _HIDDEN + "products", "`np.linalg.eigvalsh(shape)[-1]`",
        "np.linalg.eigvalsh(shape)[0]", "lifted", "balls"),
    "shield-threshold": Term(
        "tubes/balls", "= `_check_course(now, work, given, use, hasty)`", "1.0, 0.0", "shields"),
    "tube-kicks": Term(
        "tubes/tabulated", "responses.reaches / `np.sqrt(price.spend)`", "1.0", *_BY_TABLES),
    "tube-spend": Term(
        "shield/budget", "rate = min(`self.risk / self.steps`,", "self.risk", *_BY_TABLES),
    "observer-gaussian": Term(
        _OBSERVER, "i, j] += `observer.adds[kind, GAUSSIAN, i, j]`", "0.0", "sensed", "gaussian"),
    "observer-drift": Term(
        _OBSERVER, "parts[SURE], `observer.adds[kind, SURE]`", "observer.adds[0, SURE]", "sensed",
        "process"),
    "observer-kicks": Term(
        _OBSERVER, "i, j] += `observer.adds[kind, REST, i, j]`", "0.0", "sensed", "process"),
    "observer-model": Term(
        _OBSERVER, "`observer.passes[kind, i, j]` * error[j]", "0.0", "sensed", "model"),
    "observer-reading": Term(
        _OBSERVER, "abs(gain) * `reading.errors[k]`", "0.0", "sensed", "reading"),
    "observer-start": Term(
        _OBSERVER, "i, j] = `observer.start[part, i, j]`", "0.0", "sensed", "start"),
    "observer-spread": Term(
        _OBSERVER, "`observer.feeds[kind, i, j]` * spread[j]", "0.0", "sensed", "start", "smooth"),
    "estimate-gap": Term(_OBSERVER, "else `ladder.gap[i]`", "0.0", "sensed", "gap", "affine"),
    "estimate-start": Term(
        _ESTIMATED, "leftover=`widths[:, -1]`", "0 * widths[:, -1]", "sensed", "start"),
    "estimate-kicks": Term(
        _ESTIMATED, "kicks=`reaches`", "0 * widths[0, 0]",
        "sensed", "process"),
    "estimate-gaussian": Term(
        _ESTIMATED, "deviations=`widths[:, _GAUSSIAN]`", "0 * widths[:, 0]", "sensed", "gaussian"),
    "estimate-drift": Term(
        _ESTIMATED, "np.concatenate([`drifts`, *errors])", "0 * np.array(drifts)",
        "sensed", "sensor"),
    "estimate-model": Term(
        _ESTIMATED, "frame.boxes(process, `self._found.error`)", "0 * bounded", "sensed", "model"),
    "estimate-reading": Term(
        _ESTIMATED, "frame.boxes(alone, `bounded`)", "0 * bounded", "sensed", "reading"),

    "tube-fee": Term(
        "tubes/design", "(`fee`, directions * float(lasts)", "0.4 * directions * lasts", "plans",
        "gaussian"),
    "table-gaussian": Term(_TABLE, '"gaussian": `price.deviations` *', "0.0", "plans", "gaussian"),
    "table-drift": Term(_TABLE, '"drift": `responses.drifts`', "0 * misread", "plans", "radius"),
    "table-model": Term(_TABLE, '"model": by_state @ `error`', "0 * error", "plans", "model"),
    "table-reading": Term(_TABLE, '"reading": `misread`', "0 * misread", "plans", "reading"),
    "table-feedback": Term(
        _TABLE, "by_action @ `planner.actuation`", "0 * planner.low", "plans", "reading"),
    "table-rounding": Term(
        _TABLE, '"rounding": `responses.carried`', "0 * misread", "plans", "rounding"),
    "table-gaussian-shape": Term(
        _TABLE, "gaussian = `planner.price.deviations**2`", "0.0", "plans", "gaussian"),
    "table-kick-shape": Term(_TABLE, "kicks = `responses.swell**2`", "0.0", "plans", "radius"),
    "table-offset": Term(_TABLE, "passing[row] = `width`", "0.0", *_MOVING),
    "responses-sums": Term(_SUMS, "sums = `sums` + np.hstack", "0.0", "plans", "model"),
    "responses-drifts": Term(_SUMS, "drifts = `drifts` + np.sqrt", "0.0", "plans", "radius"),
    "responses-variances": Term(_SUMS, "spread = `spread` + (past", "0.0", "plans", "gaussian"),
    "responses-carries": Term(_SUMS, "= `carried` + pending", "0.0", "plans", "rounding"),
    "funnel-sure": Term(_FUNNEL, "sections.random[row, i] = `sure`,", "0.0", "plans", "model"),
    "funnel-gaussian": Term(
        _FUNNEL, 'z = `funnel.head[0]["deviations"]`', "0.0", "plans", "gaussian"),
    "funnel-kicks": Term(
        _FUNNEL, "source.noise, `spend`, funnel", "1e6", "plans", "radius"),
    "funnel-reading": Term("tubes/loops", "x, builder.slack(`error`))", "0.0", "plans", "reading"),
    "funnel-rounding": Term(
        "tubes/loops", "slack(`controls.gaps[j] / 2` *", "0.0", "plans", "rounding"),
    "terminal-offset": Term(_REST, "= `abs(middle)` + sway", "0.0", *_MOVING),
    "terminal-sure": Term(_REST, "+ sway + `sure` + gaussian", "0.0", "plans", "reading"),
    "terminal-gaussian": Term(_REST, "`table.variances[block, row]`", "0.0", "plans", "gaussian"),
    "terminal-rounding": Term(
        _REST, "`table.carried[min(block + 1, len(table.ends) - 1), row]`", "0.0", "plans",
        "rounding"),
    "terminal-kicks": Term(_REST, "`_kick_scale(source, spend, work)`,", "0.0", "plans", "radius"),
    "terminal-model": Term(
        _REST, "+= `work.spans[source.error.outputs[i], 1]`", "0.0", "plans", "model"),
    "terminal-curvature": Term(_REST, "return float(`total` * (1", "0.0", *_MOVING),
    "walk-drift": Term(_REST, "steps * (`radius` + each)", "0.0", "plans", "radius"),
    "walk-model": Term(_REST, "dim, `found[axis]`", "0.0", "plans", "model"),
    "stride-sure": Term(_STRIDES, "size * (`sections.sure[row, i]`", "0.0", "plans", "model"),
    "stride-random": Term(
        _STRIDES, "size * `sections.random[row, i]`", "0.0", "plans", "gaussian"),
    "stride-passing": Term(_STRIDES, "size * `verdict.extra[1, i]`", "0.0", *_MOVING),
    "stride-line": Term(_STRIDES, "if opens or `not stride.swept`:", "True", *_MOVING),
    "stride-motion": Term(_STRIDES, 'if `geometry.heads[index]["motion"] != NONE`:', "False",
        *_MOVING),
    "stride-rest": Term(_STRIDES, "(`max(stride.span, 1)` if moving", "1", *_MOVING),
    "stride-features": Term(_STRIDES, 'abs(normal[k]) * (`form["error"]`', "0.0", *_MOVING),
    "range-width": Term(_STRIDES, "math.sqrt(length) + `widths`)", "0.0", "plans", "model"),
    "range-travel": Term("clearance/ranges", "+= `math.sqrt(square)`", "0.0", *_MOVING),
}
# fmt: on
