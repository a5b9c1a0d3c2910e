"""The strict tables that files are made of, and one-line messages for what is wrong in them."""

import contextlib
import difflib
import math
from collections.abc import Collection, Iterator
from functools import partial
from typing import Annotated, Any, ClassVar, TypeVar

import pydantic
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, PlainValidator

from wassprop_gym._base.checks import Array, as_array
from wassprop_gym.files.limits import Limit

T = TypeVar("T")
TableT = TypeVar("TableT", bound="Table")

_INFINITIES = {"inf": math.inf, "-inf": -math.inf}
_EXPECTED = {
    "model_type": "must be a table",
    "model_attributes_type": "must be a table",
    "list_type": "must be a list (of tables: write [[name]] with double brackets)",
    "int_type": "must be a whole number",
    "float_type": "must be a number",
    "string_type": "must be text in quotes",
    "bool_type": "must be true or false",
}


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Put the name of a file or table before any complaint about its content."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from error


def suggest(word: str, known: Collection[str]) -> str:
    """Ask whether a known word was meant, or list them all."""
    lowered = {option.lower(): option for option in known}
    if close := difflib.get_close_matches(word[:60].lower(), lowered, n=1):
        return f"did you mean {lowered[close[0]]!r}?"
    return f"choose from {', '.join(list(known)[:20])}"


def read_word(word: str, known: Collection[str]) -> str:
    """Return the known word that this spells, whatever its letter case, spaces and hyphens."""
    plain = word.strip().lower().replace("-", "_").replace(" ", "_")
    if plain not in known:
        raise ValueError(f"{word[:60]!r} is unknown; {suggest(word, known)}")
    return plain


class Table(pydantic.BaseModel):
    """Keys with values of exactly the stated types. An unknown key is an error."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)
    # What to say about unknown keys that are not misspellings.
    hints: ClassVar[dict[str, str]] = {}

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        known = cls.model_fields
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                raise ValueError(
                    f"unknown key {key[:60]!r}; {cls.hints.get(key) or suggest(key, known)}"
                )
        return data

    def given(self, *keys: str) -> set[str]:
        """Return those of `keys` that have a value."""
        return {key for key in keys if getattr(self, key) is not None}


def _describe(error: Any) -> str:
    kind, place = error["type"], list(error["loc"])
    if kind == "missing":
        problem = f"the key {place.pop()!r} is missing"
    elif kind == "value_error":
        problem = str(error["ctx"]["error"])
    else:
        wanted = _EXPECTED.get(kind) or error["msg"].replace("Input should", "must")
        problem = f"{wanted}, got {error['input']!r:.60}"
    path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)
    return f"{path.lstrip('.')}: {problem}" if path else problem


def validate(kind: type[TableT], data: Any) -> TableT:
    """Read a table, or report its first fault."""
    try:
        return kind.model_validate(data)
    except pydantic.ValidationError as error:
        faults = error.errors(include_url=False)
        # A key is often missing because it stands in the wrong place, which says more.
        first = min(faults, key=lambda fault: fault["type"] == "missing")
        raise ValueError(_describe(first)) from None


def check_version(content: dict[str, Any], newest: int) -> None:
    """Refuse a later format before its keys are read. A file that gives no version has 1."""
    version = content.get("version", 1)
    if type(version) not in (int, float) or not version % 1 == 0 < version:
        raise ValueError(f"version: must be a whole number from 1, got {version!r:.20}")
    if version > newest:
        raise ValueError(
            f"the format's version is {version!r:.20}, but this release reads up to "
            f"version {newest}; upgrade wassprop-gym"
        )


def _read_infinity(value: Any) -> Any:
    return _INFINITIES.get(value, value) if isinstance(value, str) else value


def _plain_numbers(value: Any) -> Any:
    if isinstance(value, list):
        plain = set(map(type, value)) <= {int, float}
        return value if plain else [_plain_numbers(item) for item in value]
    if type(number := _read_infinity(value)) not in (int, float):
        raise ValueError(f"must hold numbers without quotes, got {value!r:.60}")
    return number


def _read_array(value: Any, infinite: bool) -> Array:
    return as_array(_plain_numbers(value), "the value", infinite=infinite)


def _refuse_nan(value: float) -> float:
    if math.isnan(value):
        raise ValueError("must be a number, got nan")
    return value


def _read_whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def within(limit: Limit) -> AfterValidator:
    """Annotate a number that has a limit."""

    def check(value: int) -> int:
        limit.check(value)
        return value

    return AfterValidator(check)


def one_of(known: Collection[str]) -> AfterValidator:
    """Annotate a word from a list. It may be written in any letter case."""
    return AfterValidator(partial(read_word, known=known))


def length_within(limit: Limit) -> BeforeValidator:
    """Annotate a list whose length has a limit, which is checked before its items are read."""

    def check(value: Any) -> Any:
        limit.check(len(value) if isinstance(value, list) else 0)
        return value

    return BeforeValidator(check)


def spell(value: Any) -> Any:
    """Return numbers and arrays as JSON can hold them: infinities become "inf" and "-inf"."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: spell(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [spell(item) for item in value]
    return repr(value) if isinstance(value, float) and math.isinf(value) else value


Items = Annotated[list[T], Field(fail_fast=True)]
Numbers = Annotated[Any, PlainValidator(partial(_read_array, infinite=False))]
ExtendedNumbers = Annotated[Any, PlainValidator(partial(_read_array, infinite=True))]
ExtendedNumber = Annotated[
    float, Field(allow_inf_nan=True), BeforeValidator(_read_infinity), AfterValidator(_refuse_nan)
]
Probability = Annotated[float, Field(ge=0, le=1)]
Integer = Annotated[int, BeforeValidator(_read_whole)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_read_whole)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_read_whole)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
