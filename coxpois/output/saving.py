"""How every result is saved: `Savable` publishes its folder, writes its record, and marks one that did not converge."""

import html
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from coxpois.options.fields import describe
from coxpois.options.types import PathLike
from coxpois.output.atomic_folder import publish
from coxpois.output.not_converged import mark_not_converged
from coxpois.output.privacy import Shareable, shareable
from coxpois.output.result_folders import inputs_of
from coxpois.output.small_cells import SmallCells
from coxpois.version import __version__


class RecordFile(NamedTuple):
    """The JSON file that says what was run, before anything private is taken out of it."""

    name: str
    record: Mapping[str, Any]
    option_class: type  # of the record's "options". It knows which of them are files that must not be replaced
    converged: bool = True
    people: Sequence[str] = ()  # columns that name people, beside the options' id
    rule: SmallCells = SmallCells()  # a --min-cell to keep, beside the options' own


def run_record(options: Any, **entries: Any) -> dict[str, Any]:
    """The record of any command but `fit`."""
    common = {"options": describe(options), "withheld": [], "versions": {"coxpois": __version__}}
    return {"format_version": 1, **entries, **common}


class Savable(ABC):
    """A command's result. It says what its record holds, and writes its other files."""

    @abstractmethod
    def _record_file(self) -> RecordFile: ...

    @abstractmethod
    def _write(self, folder: Path, shared: Shareable) -> Mapping[str, Any] | None:
        """Write every file but the record, quoting messages and SQL only from `shared`. May return more entries."""

    def save(self, out: PathLike) -> None:
        """Write the result files.

        Parameters
        ----------
        out : PathLike
            The folder, which appears whole or not at all. The same command's earlier results there are replaced.

        Raises
        ------
        InputError
            If the folder holds another command's results, or cannot be written.
        """
        self._publish(out, self._record_file())

    def _publish(self, out: PathLike, file: RecordFile) -> None:
        shared = shareable(file.record, file.people, file.rule)
        with publish(out, inputs_of(file.option_class, file.record["options"])) as folder:
            record = {**shared.record, **(self._write(folder, shared) or {})}
            if not file.converged:
                mark_not_converged(folder)
                record["converged"] = False
            _write_json(folder / file.name, record)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _write_json(path: Path, record: Mapping[str, Any]) -> None:
    """A line for each key."""
    lines = [f" {json.dumps(key)}: {json.dumps(_finite(value), ensure_ascii=False)}" for key, value in record.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8", errors="backslashreplace")


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
