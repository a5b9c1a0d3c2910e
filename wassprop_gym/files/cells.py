"""CSV cells that a spreadsheet shows as they are."""

import numpy as np

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def text_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if risky else text


def cell(value: object) -> str:
    """Spell a value for `csv.writer`: numbers exactly, true or false, and None as an empty cell."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float):
        return repr(value)
    return "" if value is None else text_cell(str(value))
