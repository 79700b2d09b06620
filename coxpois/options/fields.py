"""How an option is declared: one dataclass field serves the flag, the Python keyword and the control-file key."""

import dataclasses
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

from coxpois.errors import InputError, did_you_mean

T = TypeVar("T")
Affects = Literal["data", "model", "run"]


@dataclass(frozen=True)
class Kind:
    """What an option holds. `convert` takes text or a Python value, and its ValueError says what it wanted."""

    metavar: str
    convert: Callable[[Any], Any]
    accepts: str  # the keyword's type annotation, which may name those of options/types.py
    repeatable: bool = False
    paths: bool = False
    words: tuple[str, ...] = ()  # all that it takes, if it is a choice


def _text(value: Any) -> str:
    if isinstance(value, bool | str | numbers.Real):
        return str(value).strip()
    raise ValueError("one name or value")


def _many(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _names(value: Any) -> tuple[str, ...]:
    names = [_text(part) for part in (value.split(",") if isinstance(value, str) else _many(value))]
    return tuple(name for name in names if name)


def _number(value: Any) -> float:
    try:
        if not isinstance(value, bool) and math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise ValueError("a number")


def _flag(value: Any) -> bool:
    if value in (True, False):
        return bool(value)
    raise ValueError("true or false")


def _path(value: Any) -> Path:
    if isinstance(value, str | os.PathLike) and str(value).strip():
        return Path(os.path.expanduser(value))
    raise ValueError("a path")


def _size(value: Any) -> int:
    if isinstance(value, int) and value >= 1 << 20:
        return value
    amount = re.fullmatch(r"(\d+\.?\d*) ?([kmgt])(i?)b?", _text(value).lower())
    if not amount or float(amount[1]) == 0:
        raise ValueError("an amount with its unit, such as 500MB or 2GB")
    return int(float(amount[1]) * (1024 if amount[3] else 1000) ** (1 + "kmgt".index(amount[2])))


def whole(least: int) -> Kind:
    def convert(value: Any) -> int:
        if re.fullmatch(r"-?\d+", text := _text(value).removesuffix(".0")) and int(text) >= least:
            return int(text)
        raise ValueError(f"a whole number, {least} or more")

    return Kind("N", convert, "int")


def choice(*words: str) -> Kind:
    def convert(value: Any) -> str:
        if (word := _text(value).lower()) in words:
            return word
        raise ValueError(f"one of {', '.join(words)}")

    return Kind("|".join(words), convert, f"Literal{list(words)}", words=words)


def choices(*words: str) -> Kind:
    """Some of the words, or `none`."""
    one = choice(*words, "none")

    def convert(value: Any) -> tuple[str, ...]:
        return tuple(word for word in map(one.convert, _names(value)) if word != "none")

    return Kind("A,B", convert, f"{one.accepts} | Sequence[{one.accepts}]", words=one.words)


def pairs(metavar: str, kind: Kind) -> Kind:
    """A repeatable NAME=VALUE flag; a dict in Python, a table in a control file."""

    def items(value: Any, prefix: str = "") -> Iterable[tuple[str, Any]]:
        if isinstance(value, Mapping):
            for name, item in value.items():
                # TOML reads the key city.variance as a table within a table.
                nested = isinstance(item, Mapping) and not kind.paths
                yield from items(item, f"{prefix}{name}.") if nested else [(f"{prefix}{name}", item)]
            return
        for item in _many(value):
            name, equals, rest = item.partition("=") if isinstance(item, str) else ("", "", "")
            if not (name.strip() and equals):
                raise ValueError(metavar)
            yield name.strip(), rest.strip()

    def convert(value: Any) -> dict[str, Any]:
        named = [(name, kind.convert(item)) for name, item in items(value)]
        if len(dict(named)) < len(named):
            raise ValueError(f"one {metavar} for each name")
        return dict(named)

    return Kind(metavar, convert, f"ByName[{kind.accepts}]", repeatable=True, paths=kind.paths)


TEXT = Kind("TEXT", _text, "str")
VALUE = Kind("TEXT", _text, "str | float")  # as in a column: a label or a number, kept as text
COLUMN = Kind("COL", _text, "str")
NAMES = Kind("A,B", _names, "Names")
VALUES = Kind("A,B", _names, "str | float | Sequence[str | float]")
NUMBER = Kind("X", _number, "float")
FLAG = Kind("", _flag, "bool")
SIZE = Kind("SIZE", _size, "str | int")
PATH = Kind("PATH", _path, "PathLike", paths=True)
TABLE = Kind("FILE", lambda value: value, "TableLike", paths=True)
TABLES = Kind("FILE", lambda value: tuple(_many(value)), "TableLike | Sequence[TableLike]", repeatable=True, paths=True)


def option(
    kind: Kind,
    help: str,
    default: Any = None,
    *,
    affects: Affects,
    group: str = "Options",
    required: bool = False,
    shared: bool = False,
    needs: str | None = None,
) -> Any:
    """A dataclass field that declares an option.

    `affects` is the earliest stage that it changes: "data" (which rows and columns are read, and how they are linked),
    "model" (the estimates, given those data), or "run" (only how the work is done, or what is reported).
    `group` is its heading in the help. A `shared` option is the same for all the models of a control file.
    `needs` names an option without which this one has no meaning.
    """
    metadata = {"kind": kind, "help": help, "default": default, "affects": affects, "group": group}
    metadata |= {"required": required, "shared": shared, "needs": needs}
    if isinstance(default, dict):
        return dataclasses.field(default_factory=dict, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


# The usual headings, each with what its options affect unless they say otherwise.
table_option = partial(option, group="Tables", affects="data")
model_option = partial(option, group="Model", affects="model")
result_option = partial(option, group="Results", affects="run")


def declared_with(owner: type, **traits: Any) -> tuple[str, ...]:
    """The names of the options whose declarations have these traits, as in `affects="data"` or `shared=True`."""
    return tuple(
        field.name
        for field in dataclasses.fields(owner)
        if all(field.metadata[trait] == value for trait, value in traits.items())
    )


def reuse(owner: type, name: str, **changes: Any) -> Any:
    """An option that `owner` declares, perhaps with another help, default, group or `required`."""
    declared = next(field for field in dataclasses.fields(owner) if field.name == name)
    return option(**{**declared.metadata, **changes})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def help_text(field: dataclasses.Field[Any]) -> str:
    """The option's help, followed by what its declaration says of how to give it."""
    kind, default, text = (field.metadata[key] for key in ("kind", "default", "help"))
    if default:
        shown = "on" if default is True else ",".join(default) if isinstance(default, tuple) else default
        text += f" Default: {shown}."
    if kind.repeatable:
        text += " Repeatable."
    return f"{text} Required." if field.metadata["required"] else text


def convert(cls: type, values: Mapping[str, Any], where: str = "") -> dict[str, Any]:
    """Checked values of the options that were given; None means not given."""
    kinds = {field.name: field.metadata["kind"] for field in dataclasses.fields(cls)}
    converted = {}
    for name, value in values.items():
        if name not in kinds:
            raise InputError(f"{where}'{name}' is not an option.{did_you_mean(name, kinds)}")
        try:
            if value is not None:
                converted[name] = kinds[name].convert(value)
        except ValueError as wanted:
            raise InputError(f"{where}{flag(name)} takes {wanted}, not {str(value)[:80]!r}.") from None
    return converted


def override(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """NAME=VALUE options change name by name, and an empty one clears them all; other options are replaced."""
    merged = {
        name: values[name] | new
        for name, new in changes.items()
        if name in values and isinstance(new, dict) and new and isinstance(values[name], dict)
    }
    return {**values, **changes, **merged}


def resolve(cls: type[T], keywords: Mapping[str, Any], base: Mapping[str, Any] | None = None) -> T:
    """Options from keywords or flags, which override `base`: converted values, as from a control file."""
    values = override(base or {}, convert(cls, keywords))
    for field in dataclasses.fields(cls):  # type: ignore[arg-type]
        if field.metadata["required"] and field.name not in values:
            raise InputError(f"{flag(field.name)} is needed. {field.metadata['help']}")
    return cls(**values)


def describe(options: Any) -> dict[str, Any]:
    """The options as JSON values. Tables in memory and other objects are named by their type, never copied."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: plain(item) for name, item in value.items()}
        if isinstance(value, tuple | list):
            return [plain(item) for item in value]
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"

    return {field.name: plain(getattr(options, field.name)) for field in dataclasses.fields(options)}
