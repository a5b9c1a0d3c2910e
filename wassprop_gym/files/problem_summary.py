"""The inputs of a certificate as short text.

It is made from the description that the file holds, so an input cannot be stored and not shown.
"""

import hashlib
import json
from typing import Any

import numpy as np

from wassprop_gym.certificates.problem import Problem
from wassprop_gym.dynamics.system import System
from wassprop_gym.files.problem_table import describe_problem
from wassprop_gym.files.tables import spell

_MOST_NUMBERS = 64
_LONGEST_FORMULA = 600
_BALLS = ("initial", "noise")


def _digest(value: Any) -> str:
    return "SHA-256 " + hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def _formula(node: dict[str, Any], earlier: list[str]) -> str:
    arguments = [earlier[index] for index in node.get("arguments", ())]
    if node["op"] != "affine":
        constants = [f"{key}={_show(node[key])}" for key in "pq" if key in node]
        return f"{node['op']}({', '.join([*arguments, *constants])})"
    terms = [f"{_show(w)} {a}" for w, a in zip(node.get("weights", ()), arguments, strict=True)]
    terms += [_show(node.get("p", 0))] * ("p" in node or not terms)
    return f"({' + '.join(terms)})".replace("+ -", "- ")


def _show_graph(graph: dict[str, Any]) -> str:
    """Write a small graph out, and give the size and a digest of a large one."""
    counts = graph.pop("letters", {"x": graph["state_dim"]}) | {"u": graph["action_dim"]}
    formulas = [f"{letter}{i}" for letter, count in counts.items() for i in range(count)]
    for node in graph["nodes"][len(formulas) :]:
        formulas.append(_formula(node, formulas)[: _LONGEST_FORMULA + 1])
    text = ", ".join(formulas[index] for index in graph["outputs"])
    if len(text) > _LONGEST_FORMULA:
        return f"{len(graph['nodes'])} operations ({_digest(graph)})"
    return f"[{text}]"


def _show(value: Any) -> str:
    if isinstance(value, dict):
        if "nodes" in value:
            return _show_graph(value)
        parts = {key: _show(item) for key, item in value.items() if item is not None}
        return ", ".join(f"{key} {text}" for key, text in parts.items())
    if not isinstance(value, list):
        return f"{value:.10g}" if isinstance(value, float) else str(value)
    if value and isinstance(value[0], dict):
        return "; ".join(map(_show, value))
    numbers = np.array(value, dtype=float)
    if numbers.size > _MOST_NUMBERS:
        span = f"from {numbers.min():.10g} to {numbers.max():.10g}"
        return f"{numbers.size} numbers {span} ({_digest(value)})"
    return f"[{', '.join(map(_show, value))}]"


def _name_arguments(inputs: dict[str, Any], system: System) -> None:
    """Call the noise inside `f` w, the parameters p, and a reading y."""
    noise = 0 if system.additive else system.noise.center.dim
    others = inputs["dynamics"]["state_dim"] - system.state_dim - noise
    inputs["dynamics"]["letters"] = {"x": system.state_dim, "w": noise, "p": others}
    if system.sensor and inputs["policy"]:
        inputs["policy"]["letters"] = {"y": system.reading_dim}


def summarize(problem: Problem) -> dict[str, str]:
    """Return a line for each input. What narrows a ball stands right beside its radius."""
    inputs = spell(describe_problem(problem))
    _name_arguments(inputs, problem.system)
    for name in _BALLS:
        ball = inputs[name]
        if "radius" in ball:
            extras = {key: inputs.pop(key) for key in list(inputs) if key.startswith(f"{name}_")}
            inputs[name] = {"radius": ball["radius"], "shape": ball.get("shape")} | extras | ball
    lines: dict[str, str] = {}
    for key, value in inputs.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            lines |= {f"{key}[{index}]": _show(item) for index, item in enumerate(value)}
        elif value not in (None, []):
            lines[key] = _show(value)
    return lines
