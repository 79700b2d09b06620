"""The state after each iteration, kept beside the results folder so that a killed fit can go on."""

import json
import os
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from coxpois.errors import InputError, WriteError
from coxpois.messages import note
from coxpois.options.fields import describe, flag
from coxpois.options.fit import FitOptions
from coxpois.runtime.locks import hidden_sibling
from coxpois.runtime.scratch import owner_tag, remove_orphans
from coxpois.solver.newton import State
from coxpois.version import __version__

FORMAT_VERSION = 1
_DRAFT = ".coxpois-checkpoint-"
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
# These must not change between a run and its continuation. Files may be renamed, since their contents are compared.
_MUST_MATCH = [
    field.name
    for field in fields(FitOptions)
    if field.metadata["affects"] != "run" and not field.metadata["kind"].paths
]


def checkpoint_path(out: Path) -> Path:
    return hidden_sibling(out.resolve(), "checkpoint")


class Checkpoint:
    """The file of solver states, by stage of the fit. It holds coefficients and effects, and no person's record."""

    def __init__(self, out: Path, options: FitOptions, inputs: list[dict[str, Any]]) -> None:
        self.path = checkpoint_path(out)
        settings = {name: value for name, value in describe(options).items() if name in _MUST_MATCH}
        contents = [{key: value for key, value in table.items() if key != "name"} for table in inputs]
        header = {"format_version": FORMAT_VERSION, "coxpois": __version__, "options": settings, "inputs": contents}
        self.header = json.loads(json.dumps(header))
        self.states: dict[str, State] = {}
        self.written = False  # whether this run began the file, and did not resume it
        if options.resume:
            self._read()

    def _read(self) -> None:
        if not self.path.exists():
            note("There is no checkpoint to resume, so the fit starts from the beginning.")
            return
        try:
            with np.load(self.path) as file:
                arrays = dict(file)
            header = json.loads(str(arrays.pop("header")))
        except _UNREADABLE:
            raise InputError(f"The checkpoint {self.path} is damaged. Run without --resume.") from None
        if difference := self._difference(header):
            raise InputError(f"--resume cannot continue: {difference}. Restore that, or run without --resume.")
        for key, array in arrays.items():
            stage, _, name = key.partition(":")
            self.states.setdefault(stage, {})[name] = array
        note(f"Resuming from {self.path}.")

    def _difference(self, header: dict[str, Any]) -> str | None:
        if any(header.get(name) != self.header[name] for name in ("format_version", "coxpois")):
            return f"the checkpoint was written by coxpois {header.get('coxpois')}"
        for name, value in self.header["options"].items():
            if header["options"].get(name) != value:
                return f"the options differ: {flag(name)} was {header['options'].get(name)!r}"
        return "the data differ from those of the checkpoint" if header["inputs"] != self.header["inputs"] else None

    def saver(self, stage: str) -> Callable[[State], None]:
        """The function that a stage's solver calls after each iteration. The file is replaced in one step."""

        def save(state: State) -> None:
            self.written |= not self.states
            self.states[stage] = state
            arrays: dict[str, Any] = {
                f"{saved_stage}:{name}": array
                for saved_stage, saved in self.states.items()
                for name, array in saved.items()
            }
            try:
                self._write(arrays)
            except OSError as error:
                self.written = False  # so that the last good one stays
                cure = "Choose another --out."
                if self.path.exists():
                    cure = "The last checkpoint is kept: free some space and give --resume."
                raise WriteError(f"Cannot write in {self.path.parent}: {error.strerror}. {cure}") from None

        return save

    def _write(self, arrays: dict[str, Any]) -> None:
        """Each run has its own draft, which only its owner can read."""
        folder = self.path.parent
        folder.mkdir(parents=True, exist_ok=True)
        remove_orphans(folder, _DRAFT)
        descriptor, draft = tempfile.mkstemp(prefix=_DRAFT + owner_tag(), dir=folder)
        try:
            with open(descriptor, "wb") as file:
                np.savez(file, header=json.dumps(self.header), **arrays)
            os.replace(draft, self.path)
        finally:
            Path(draft).unlink(missing_ok=True)

    def remove(self) -> None:
        """Unless another run, of another model, has put its own there."""
        with suppress(*_UNREADABLE):
            with np.load(self.path) as file:
                header = json.loads(str(file["header"]))
            if header == self.header:
                self.path.unlink()
