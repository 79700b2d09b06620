"""Several fits side by side, with a test between nested ones: by the likelihood ratio if that is valid, else Wald's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from coxpois.errors import InputError, did_you_mean
from coxpois.formula import Encoding
from coxpois.formula.expression import names_in
from coxpois.inference.coefficients import FittedCoefficients, likelihood_ratio
from coxpois.inference.effects import Effect, effects
from coxpois.inference.nesting import is_nested
from coxpois.inference.record import Fingerprint, Record, Tables, exposures, linked_tables, time_varying
from coxpois.options.fields import declared_with
from coxpois.options.groups.reading import Reading
from coxpois.tables.names import fold

_ESTIMATES = ("per", "hr", "hr_low", "hr_high", "p")
_LINKING = ("start", "stop", "origin", "keys", "period", "inclusive")
_SCHEMA = {
    **dict.fromkeys(("model", "term"), pl.String),
    **dict.fromkeys(_ESTIMATES, pl.Float64),
    **dict.fromkeys(("rows", "events", "coefficients"), pl.Int64),
    **{"loglik": pl.Float64, "lr_against": pl.String, "lr_chi2": pl.Float64, "lr_df": pl.Int64, "lr_p": pl.Float64},
    **dict.fromkeys(("lr_reason", "label", "wald_against"), pl.String),
    **{"wald_chi2": pl.Float64, "wald_f": pl.Float64, "wald_df": pl.Int64},
    **{"wald_denominator_df": pl.Float64, "wald_p": pl.Float64},
}


def comparison_table(
    records: Mapping[str, Record], tables: Mapping[str, Tables], shown: Mapping[str, Sequence[Effect]]
) -> pl.DataFrame:
    """A row for each model and shown ratio. A model that has none of them still has one."""
    encodings, rows = {name: Encoding.from_json(record["encoding"]) for name, record in records.items()}, []
    for name, record in records.items():
        model = {"model": name, "rows": record["rows"], "events": record["events"], "loglik": record["loglik"]}
        nested = _nested_in(name, records, encodings)
        model |= {"coefficients": len(record["terms"]), **_ratio_test(record, nested)}
        if "lr_against" not in model:
            model |= _wald_test(record, FittedCoefficients(record, tables[name]), nested)
        estimates = [
            {"term": effect.term, "label": effect.label, **{key: effect.estimate[key] for key in _ESTIMATES}}
            for effect in shown[name]
            if "hr" in effect.estimate
        ]
        rows += [model | row for row in estimates] or [model]
    return pl.DataFrame(rows, _SCHEMA)


def shown_effects(
    records: Mapping[str, Record], tables: Mapping[str, Tables], asked: Sequence[str]
) -> dict[str, list[Effect]]:
    """For each model, the ratios to show. --terms may name a coefficient, its term or one of its variables."""
    terms = [term for record in records.values() for term in Encoding.from_json(record["encoding"]).terms]
    variables = {fold(name) for term in terms for name in term.variables}
    known = {name for term in terms for name in (*term.names, term.name, *term.variables)}
    for name in asked:
        if fold(name) not in {"all", *map(fold, known)}:
            raise InputError(f"--terms names '{name}', which no model has.{did_you_mean(name, sorted(known))}")
    wanted = set(map(fold, asked or [name for record in records.values() for name in exposures(record)]))
    shown: dict[str, list[Effect]] = {name: [] for name in records}
    for name, record in records.items():
        for effect in effects(record, tables[name]):
            if (named := wanted & set(map(fold, effect.spellings))) or not wanted or "all" in wanted:
                by_name = effect.kind == "product" and named - variables  # so it is listed like any other ratio
                listed = replace(effect, kind="ratio" if "hr" in effect.estimate else "hidden")
                shown[name].append(listed if by_name else effect)
    return shown


def _nested_in(name: str, records: Mapping[str, Record], encodings: Mapping[str, Encoding]) -> dict[str, Record]:
    """The models that lie within this one, largest first. Those that are no smaller come last."""
    size = {other: len(record["terms"]) for other, record in records.items()}
    nested = [other for other in records if other != name and is_nested(encodings[other], encodings[name])]
    nested.sort(key=lambda other: (size[other] >= size[name], -size[other]))
    return {other: records[other] for other in nested}


def _ratio_test(large: Record, nested: Mapping[str, Record]) -> dict[str, Any]:
    """The `lr_` columns: a test against the largest nested model that allows one, or else the reason why none does."""
    if reason := _why_untestable(large):
        return {"lr_reason": f"it {reason}"}
    if not nested:
        return {"lr_reason": "no other model is nested in it"}
    reasons = {name: _why_untestable(small) or _why_incomparable(small, large) for name, small in nested.items()}
    for name, small in nested.items():
        if not reasons[name]:
            test = likelihood_ratio(large["loglik"] - small["loglik"], len(large["terms"]) - len(small["terms"]))
            return {"lr_against": name, **{f"lr_{key}": value for key, value in test.items()}}
    nearest = min(nested, key=lambda name: _why_untestable(nested[name]) is not None)
    return {"lr_reason": f"{nearest} {reasons[nearest]}"}


def _wald_test(large: Record, coefficients: FittedCoefficients, nested: Mapping[str, Record]) -> dict[str, Any]:
    """The `wald_` columns: the test that the coefficients which the largest nested model lacks are all 0."""
    if not large["converged"] or large["infinite"] or _is_penalised(large):
        return {}
    for name, small in nested.items():
        if set(small["terms"]) < set(large["terms"]) and not _why_incomparable(small, large):
            test = coefficients.test_of(~np.isin(large["terms"], small["terms"]))
            if test["p"] is not None:
                return {"wald_against": name, **{f"wald_{key}": value for key, value in test.items()}}
    return {}


def _is_penalised(record: Record) -> bool:
    return any(term.penalised for term in Encoding.from_json(record["encoding"]).terms)


def _why_untestable(record: Record) -> str | None:
    """Why the model can have no likelihood-ratio test, if it cannot."""
    if record["levels"]:
        return "has random effects"
    if record["robust"]:
        return "has a robust variance"
    if _is_penalised(record):
        return "has a penalised spline"
    return None if record["converged"] else "did not converge"


def _why_incomparable(small: Record, large: Record) -> str | None:
    """Why the two likelihoods cannot be compared, if they cannot."""
    small_settings, large_settings = (_settings(fit, time_varying(small)) for fit in (small, large))
    for difference, value in small_settings.items():
        if value != large_settings[difference]:
            return f"has {difference}"
    withheld = {*small["withheld"], *large["withheld"]}  # whose SQL cannot be compared
    for name, sql in small["options"]["derive"].items():
        if _uses(small, name) and (large["options"]["derive"].get(name) != sql or f"derive {name}" in withheld):
            return "derives a column in another way"
    if _uses(small, "band") and small["options"]["split_at"] != large["options"]["split_at"]:
        return "has another --split-at"
    # With the same data and options the larger model can only lose rows and time, so equal totals mean equal rows.
    totals = ([fit["rows"], fit["events"], fit["person_time"], fit["null_loglik"]] for fit in (small, large))
    if any(abs(a - b) > 1e-10 * abs(a) for a, b in zip(*totals, strict=True)):
        return "uses other rows or person-time (a missing value drops a row)"
    return None if len(small["terms"]) < len(large["terms"]) else "has as many coefficients"


def _uses(record: Record, column: str) -> bool:
    """Whether the model may rest on a column: it is named in its formula, its roles, its condition or a derivation."""
    options, names = record["options"], list(Encoding.from_json(record["encoding"]).variables)
    for role in record["roles"].values():
        names += role if isinstance(role, list) else [str(role or "")]
    for sql in filter(None, [options["where"], *options["derive"].values()]):
        names += names_in(sql)
    return fold(column) in map(fold, names)


def _settings(record: Record, varying: Sequence[str]) -> dict[str, Any]:
    """What two fits must share, each under the words for a difference in it. Only the `varying` exposures count."""
    roles, options = record["roles"], record["options"]
    primary, *contents = (_content(table) for table in record["inputs"] if table["role"] in ("primary", "secondary"))
    series = {
        name: (content, [table.get(key) or None for key in _LINKING], record["windows"].get(name))
        for table, content in zip(linked_tables(record), contents, strict=False)
        for name in table["variables"]
    }
    return {
        "other data": (primary, [options[key] or None for key in declared_with(Reading)]),
        "another likelihood": bool(options["count"]),
        "another outcome": (roles["event"], sorted(options["event_value"]), options["blank_event"] == "censored"),
        "another time scale": (roles["start"], roles["stop"], roles["origin"]),
        "other strata": sorted(roles["strata"]),
        "other ties": options["ties"],
        "other weights or offsets": (roles["weight"], options["weight_kind"], roles["multiplier"], roles["offset"]),
        "another --where": options["where"],
        "other exposure data, windows or gaps": varying
        and ([series.get(name) for name in varying], options["gaps"], roles["id"]),
    }


def _content(fingerprint: Fingerprint) -> Any:
    """A fingerprint without the names, which a copy of the file may not share."""
    files = [_content(part) for part in fingerprint.get("files", ())]
    return files, {key: value for key, value in fingerprint.items() if key not in ("role", "name", "files")}
