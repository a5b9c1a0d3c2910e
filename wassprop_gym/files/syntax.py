"""TOML and strict JSON, measured before they are parsed."""

import json
import re
import tomllib
from collections import Counter
from typing import Any, NoReturn

import numpy as np

from wassprop_gym.files import limits

# Closing quotes are optional and nothing backtracks, so the time is linear on any text.
_QUOTED = r'"(?:[^"\\\n]++|\\.)*+"?'
_JSON_TEXT = re.compile(_QUOTED)
_TOML_TEXT = re.compile(
    rf'''"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{{0,5}}|{_QUOTED}|#.*+'''
    r"""|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?"""
)
_DOTTED_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{limits.NESTING.most},}}+")


def _measure(structure: str) -> None:
    """Check the size and depth of a text whose strings and comments are blanked out."""
    limits.VALUES.check(structure.count(",") + structure.count("["))
    limits.TABLES.check(structure.count("{"))
    others = bytes(set(range(256)) - set(b"[{]}"))
    moves = structure.encode().translate(bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff"), others)
    # Brackets that close more than was opened are the parser's to refuse.
    depths = np.frombuffer(moves[: 2 * limits.VALUES.most + 2 * limits.TABLES.most], np.int8)
    limits.NESTING.check(int(depths.cumsum(dtype=np.int32).max(initial=0)))


def _syntax_hint(line: str) -> str:
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return "; use straight quotes"
    if strange := re.search(r"[^\t -~]", _TOML_TEXT.sub("", line)):
        return f"; retype the character U+{ord(strange[0]):04X} in plain ASCII"
    if re.search(r"=\s*-?\d+,\d+\s*$", line):
        return "; write decimals with a point"
    if re.search(r"(?<![\w.])\.\d|\d\.(?!\d)", line):
        return "; a decimal point needs a digit on each side, as in 0.5 and 1.0"
    return "; write the backslashes of a path as /" if "\\" in line else ""


def _plain_keys(value: Any) -> Any:
    """Write keys in lower case with underscores. A key of one letter is a matrix, in upper case."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_plain_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    keys = (key.upper() if len(key) == 1 else key.lower().replace("-", "_") for key in value)
    return _unique(list(zip(keys, map(_plain_keys, value.values()), strict=True)))


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML whose keys may have any letter case. An error shows the line."""
    structure = _TOML_TEXT.sub("_", text)
    _measure(structure)
    if dotted := _DOTTED_KEY.search(structure):
        limits.NESTING.check(dotted[0].count(".") + 1)
    try:
        return dict(_plain_keys(tomllib.loads(text)))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise ValueError(
            f"not valid TOML: {error}: {line.strip()[:60]!r}{_syntax_hint(line[:1000])}"
        ) from None


def _refuse_constant(literal: str) -> NoReturn:
    raise ValueError(f'{literal} is not JSON; an infinite value is written "inf" or "-inf"')


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"the key {repeated[:60]!r} appears twice in one table; keep one")
    return table


def parse_json(text: str) -> Any:
    """Parse JSON without NaN, Infinity or repeated keys, which readers would disagree about."""
    limits.VALUES.check(text.count('"') // 2)
    _measure(_JSON_TEXT.sub("_", text))
    try:
        return json.loads(text, parse_constant=_refuse_constant, object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        raise ValueError(f"not valid JSON, or cut off: {error}") from None


def layout_json(value: Any, indent: str = "") -> str:
    """Write JSON with one line for each key, node, region and step, so that diffs are readable."""
    inner = indent + "  "
    if isinstance(value, dict):
        lines = [f"{json.dumps(key)}: {layout_json(item, inner)}" for key, item in value.items()]
    elif isinstance(value, list) and value and isinstance(value[0], dict | list):
        lines = [json.dumps(item, allow_nan=False) for item in value]
    else:
        return json.dumps(value, allow_nan=False)
    opening, closing = "{}" if isinstance(value, dict) else "[]"
    return f"{opening}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{closing}"
