"""Control files: TOML whose keys are the options, with one model or several."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from coxpois.errors import InputError
from coxpois.messages import warn
from coxpois.options.fields import convert, declared_with, override, resolve
from coxpois.runtime.decoding import utf8_blocks

FORMAT_VERSION = 1
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Control:
    """Converted values: those at the top, and what each named model changes."""

    shared: dict[str, Any]
    models: dict[str, dict[str, Any]]
    describe: Any = None  # the [describe] table, as written


def read_control(path: Path, cls: type) -> Control:
    document = _keys(_parse(path), path)
    version = document.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version!r}; this coxpois reads {FORMAT_VERSION}. Upgrade it.")
    models, describe = _models(document.pop("models", {}), path), document.pop("describe", None)
    return Control(
        _values(document, cls, path, f"{path}: "),
        {name: _values(_keys(model, path), cls, path, f"{path}, model {name}: ") for name, model in models.items()},
        describe,
    )


def is_control(value: Any) -> bool:
    return isinstance(value, str | Path) and str(value).lower().endswith(".toml")


def resolve_models(
    cls: type[T], keywords: Mapping[str, Any], path: Path | None, default_out: str | None
) -> dict[str, T]:
    """The options of each model of a control file, by name; a lone model is named ''. Keywords override the file."""
    if reader := getattr(cls, "from_control", None):  # a command that reads the control file of a fit in its own way
        return {"": reader(keywords, path, default_out)}
    control = Control({}, {}) if path is None else read_control(path, cls)
    shared: dict[str, Any] = ({"out": Path(default_out)} if default_out else {}) | control.shared
    if not control.models:
        return {"": resolve(cls, keywords, shared)}
    models = {}
    for name, changes in control.models.items():
        if common := sorted(changes.keys() & declared_with(cls, shared=True)):
            raise InputError(
                f"{path}, model {name}: all models share one '{common[0]}'. Give it at the top of the file."
            )
        options: Any = resolve(cls, keywords, override(shared, changes))
        _warn_replaced_where(name, options, changes.get("where"), shared.get("where"))
        models[name] = options if options.out is None else dataclasses.replace(options, out=options.out / name)
    return models


def _warn_replaced_where(model: str, options: Any, own: str | None, shared: str | None) -> None:
    """Conditions are replaced like any other option, where a reader may expect them to be joined.

    The warning quotes none of them, since they may list people.
    """
    used = getattr(options, "where", None) or ""
    if own and not _includes(used, own):
        warn(f"--where replaces the `where` of model {model}. Leave the flag out to use the model's own.")
    elif shared and own and not _includes(used, shared):
        warn(
            f"The `where` of model {model} replaces the one at the top of the control file, which does not apply to "
            "it. To apply both, give the model both: (the shared one) and (its own)."
        )


def _includes(condition: str, part: str) -> bool:
    """Whether the part is the whole condition, or is joined to the rest of it by `and`."""
    return bool(re.search(rf"(^|\band\b)[\s(]*{re.escape(part)}[\s)]*($|\band\b)", condition, re.IGNORECASE))


def _parse(path: Path) -> dict[str, Any]:
    text = b"".join(utf8_blocks(path, "utf-8", "Save a control file as UTF-8, whatever --encoding is.")).decode()
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = 'Each line reads like: formula = "pm25 + smoker"'
        if re.search("[\u2018\u2019\u201c\u201d]", text):
            hint = 'Replace its curly quotes with straight ones (").'
        elif "\\" in text:
            hint = "Put paths with backslashes in single quotes, or use forward slashes."
        raise InputError(f"{path} is not a TOML control file: {error}. {hint}") from None


def _keys(table: dict[str, Any], path: Path) -> dict[str, Any]:
    """Keys may be spelt as flags are, and in any case."""
    folded = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if len(folded) < len(table):
        raise InputError(f"{path} gives one option twice, in two spellings. Keep one.")
    return folded


def _models(models: Any, path: Path) -> dict[str, dict[str, Any]]:
    if not (isinstance(models, dict) and all(isinstance(model, dict) for model in models.values())):
        raise InputError(f"{path}: give each model its own table, headed [models.NAME].")
    for name in models:
        if not re.fullmatch(r"\w[\w .+-]*", name):
            raise InputError(f"{path}: the model name {name!r} cannot name a folder. Use letters, digits, - and _.")
    if len({name.casefold() for name in models}) < len(models):
        raise InputError(f"{path}: two model names differ only in case, so could share a folder. Rename one.")
    return models


def _values(table: dict[str, Any], cls: type, path: Path, where: str) -> dict[str, Any]:
    values = convert(cls, table, where)
    for field in dataclasses.fields(cls):
        if field.name in values and field.metadata["kind"].paths:
            values[field.name] = _relative_to(values[field.name], path.parent, f"{where}{field.name}")
    return values


def _relative_to(value: Any, folder: Path, where: str) -> Any:
    """The paths in a value, taken from the control file's folder."""
    if isinstance(value, dict):
        return {name: _relative_to(item, folder, where) for name, item in value.items()}
    if isinstance(value, tuple):
        return tuple(_relative_to(item, folder, where) for item in value)
    if not isinstance(value, str | Path):
        raise InputError(f"{where} takes a path in quotes, not {value!r}.")
    return folder / os.path.expanduser(value)
