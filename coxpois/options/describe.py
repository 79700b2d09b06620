"""The options of `describe`, which reads the same control file as a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from coxpois.errors import InputError, did_you_mean
from coxpois.messages import listing, note
from coxpois.options.control_file import read_control
from coxpois.options.fields import (
    FLAG,
    NAMES,
    TEXT,
    VALUE,
    VALUES,
    convert,
    option,
    override,
    pairs,
    resolve,
    result_option,
    reuse,
)
from coxpois.options.fit import FitOptions
from coxpois.options.groups.reading import Reading
from coxpois.options.groups.tables import TableOptions
from coxpois.options.postfit import PredictOptions

DESCRIBE_OUT = "coxpois-description"
_GROUP = "Description"


def _from_fit(name: str, help: str) -> Any:
    return reuse(FitOptions, name, help=help, group=_GROUP)


@dataclass(frozen=True, kw_only=True)
class DescribeOptions(TableOptions, Reading):
    by: tuple[str, ...] = _from_fit(
        "by", "A table and curves by each of these columns. A quantity is cut at its quartiles of person-time."
    )
    variables: tuple[str, ...] = option(
        NAMES, "What to summarise; C(x) gives levels. Default: the models' variables and the strata.", (),
        group=_GROUP, affects="data",
    )  # fmt: skip
    formula: str | None = _from_fit("formula", "A model whose variables are summarised, and complete cases counted.")
    model: str | None = result_option(TEXT, "Describe the cohort of this model of the control file.", group=_GROUP)
    model_formula: dict[str, str] = result_option(
        pairs("NAME=FORMULA", TEXT), "More such models. Default: those of the control file.", {}, group=_GROUP
    )
    complete_cases: bool = option(
        FLAG, "Leave out rows that lack a value of a model's variable, as a fit does.", False,
        group=_GROUP, affects="data",
    )  # fmt: skip
    competing: tuple[str, ...] = result_option(
        VALUES, "Outcomes that compete with the event, or `other`: gives Aalen-Johansen curves.", (), group=_GROUP
    )
    times: tuple[str, ...] = reuse(
        PredictOptions, "times", help="The times of the numbers at risk, or FROM:TO:STEP. Default: round ones.",
        group=_GROUP,
    )  # fmt: skip
    curves_from: str | None = result_option(
        VALUE, "Begin the curves at this analysis time, as in 65y. Default: once enough people are at risk.",
        group=_GROUP,
    )  # fmt: skip
    robust: Any = _from_fit("robust", "Intervals take these groups as the independent units. Default: as in a fit.")
    clusters: tuple[str, ...] = _from_fit("clusters", "Without --robust, the top level's clusters are those units.")
    survey_strata: str | None = reuse(FitOptions, "survey_strata", group=_GROUP)
    sandwich: str = reuse(FitOptions, "sandwich", group=_GROUP)
    label: dict[str, str] = reuse(FitOptions, "label", group=_GROUP)
    time_unit: str | None = reuse(FitOptions, "time_unit", group=_GROUP)
    min_cell: int | None = reuse(FitOptions, "min_cell", group=_GROUP)
    out: Path | None = _from_fit(
        "out", f"The folder for the results. On the command line the default is {DESCRIBE_OUT}."
    )
    threads: int | None = reuse(FitOptions, "threads")
    memory: int | None = reuse(FitOptions, "memory")
    scratch: Path | None = reuse(FitOptions, "scratch")

    @classmethod
    def from_control(cls, keywords: Mapping[str, Any], path: Path | None, default_out: str | None) -> "DescribeOptions":
        """From the top of a fit's control file, then its [describe] table, then the keywords. Not the fit's `out`."""
        base: dict[str, Any] = {"out": Path(default_out)} if default_out else {}
        if path is None:
            if keywords.get("model"):
                raise InputError("--model names a [models.NAME] of a control file, and there is none. Give the file.")
            return resolve(cls, keywords, base)
        control = read_control(path, FitOptions)
        own = _own_table(control.describe, path)
        shared, models = control.shared, control.models
        if chosen := keywords.get("model") or own.get("model"):
            if chosen not in models:
                known = listing(list(models)) or "none"
                raise InputError(f"{path} has no model '{chosen}'; it has: {known}.{did_you_mean(chosen, models)}")
            shared, models = override(shared, models[chosen]), {}
        names = {field.name for field in fields(cls)} - {"out"}
        base |= {name: value for name, value in shared.items() if name in names}
        if models and not keywords.get("formula"):
            base |= {"model_formula": _formulas(shared, models), "formula": None}
        return resolve(cls, keywords, override(base, own))

    def for_fit(self) -> FitOptions:
        """The options under which a fit would read the same rows."""
        shared = {field.name for field in fields(FitOptions)} - {"out", "by", "formula", "label"}
        given = {field.name: getattr(self, field.name) for field in fields(self) if field.name in shared}
        return FitOptions(**given)


def _own_table(table: Any, path: Path) -> dict[str, Any]:
    if not isinstance(table or {}, dict):
        raise InputError(f"{path}: give the options of describe in a table, headed [describe].")
    keys = {key.strip().lower().replace("-", "_"): value for key, value in (table or {}).items()}
    values = convert(DescribeOptions, keys, f"{path}, [describe]: ")
    for name in (field.name for field in fields(DescribeOptions) if field.metadata["kind"].paths):
        if name in values and name != "out":
            raise InputError(f"{path}, [describe]: '{name}' is shared with the fit. Give it at the top of the file.")
    return values | ({"out": path.parent / values["out"]} if "out" in values else {})


def _formulas(shared: dict[str, Any], models: dict[str, dict[str, Any]]) -> dict[str, str]:
    """Those of the models that read the rows as the top of the file does."""
    declared = {field.name: field.metadata for field in fields(FitOptions)}
    formulas, others = {}, []
    for name, changes in models.items():
        values = override(shared, changes)
        if any(
            declared[key]["affects"] == "data" and values[key] != shared.get(key, declared[key]["default"])
            for key in changes.keys() - {"clusters", "robust", "strata"}
        ):
            others.append(name)
        elif values.get("formula"):
            formulas[name] = values["formula"]
    if others:
        note(f"Not described, as they read the tables in their own way: {listing(others)}. Give --model for one.")
    return formulas
