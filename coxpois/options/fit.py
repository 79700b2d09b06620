"""The options of `fit`, and of `load`."""

from dataclasses import Field, dataclass, fields
from pathlib import Path
from typing import Any

from coxpois.options.fields import reuse
from coxpois.options.groups.model import ModelOptions
from coxpois.options.groups.random_effects import RandomEffectOptions
from coxpois.options.groups.reading import Reading
from coxpois.options.groups.results import ResultOptions
from coxpois.options.groups.running import RunningOptions
from coxpois.options.groups.tables import TableOptions


def as_listed(options: type) -> list[Field[Any]]:
    """In the order that help shows them. Few runs need those for reading files, so they come last."""
    return sorted(fields(options), key=lambda field: hasattr(Reading, field.name))


@dataclass(frozen=True, kw_only=True)
class FitOptions(RunningOptions, ResultOptions, RandomEffectOptions, ModelOptions, TableOptions, Reading):
    """Each base is one heading of the help. A dataclass takes its bases' fields from the last base to the first."""


@dataclass(frozen=True, kw_only=True)
class LoadOptions(Reading):
    primary: Any = reuse(FitOptions, "primary", required=True)
    secondary: tuple[Any, ...] = reuse(FitOptions, "secondary")
    store: Path = reuse(FitOptions, "store", help="The store to write, such as cohort.h5.", required=True)
    memory: int | None = reuse(FitOptions, "memory")
