"""The keys of the JSON file that each command writes, as JSON Schemas."""

from . import paper
from .columns import Json

# Each key has its JSON types, joined by |, and a description. A ? marks a key that may be absent.
_KEYS = {
    "format_version": ("integer", "The version of this layout: 2 for a Cox fit, and otherwise 1."),
    "method": ("string", "The command that wrote it."),
    "converged": ("boolean", "If false, do not rely on the estimates."),
    "iterations": ("integer", "The solver's iterations."),
    "warnings": ("array", "Each warning's text."),
    "options": ("object", "Every option's value. A table in memory is named by its type."),
    "withheld": ("array", "The options whose SQL names people and is not shown, such as where or derive NAME."),
    "versions": ("object", "The version of coxpois; for a fit, also of Python and the libraries."),
    "formula": ("string", "The formula that was fitted."),
    "terms": ("array", "The coefficients' names, in order."),
    "covariance": ("array|null", "The covariance of the coefficients that tests and intervals use, by rows."),
    "rows": ("integer", "The input rows that were used."),
    "left_out?": ("object", "With --where: the rows left out of each table; null under --min-cell."),
    "groups": ("integer", "The groups that were used."),
    "loglik": ("number|null", "The log-likelihood; for a Cox fit, partial and given the random effects."),
}
_FIT = {
    "stage_seconds": ("object", "The seconds of each stage. Work that several models share counts for the first."),
    "input_rows": ("integer", "The rows of the primary table."),
    "people": ("integer", "The people who were used."),
    "events": ("integer", "The events that were used, unweighted."),
    "person_time": ("number", "The follow-up that was used."),
    "strata": ("integer", "How many strata."),
    "event_times": ("integer", "The distinct event times, summed over strata."),
    "dates": ("boolean", "Whether the times were dates, and so count in days."),
    "null_loglik": ("number|null", "The partial log-likelihood with every coefficient 0 and no random effects."),
    "aliased": ("array", "The columns of the design that were left out."),
    "infinite": ("array", "The coefficients that may be infinite."),
    "model_covariance": ("array", "The model-based covariance of the coefficients."),
    "robust": ("object|null", "The robust variance's column, its number of groups, and its df for joint tests."),
    "likelihood_ratio": ("object|null", "chi2, df and p against the null model; null unless the rows are independent."),
    "wald": ("object", "chi2, f, df, denominator_df and p that every coefficient is 0."),
    "levels": ("array", "Each level of clusters: its model, and its parameters that are fixed or at a bound."),
    "plain_cox": ("array", "coef and se without random effects, for terms that vary mainly between clusters."),
    "history": ("array", "Each iteration's loglik, change and seconds."),
    "roles": ("object", "The primary table's column for each role."),
    "secondary": ("array", "Each secondary table's name, times, keys and variables."),
    "windows": ("object", "The length and lag of each moving window."),
    "tolerance": ("number", "Times closer than this were tied."),
    "curves": ("array", "Each --curve's variable, reference and test of non-linearity."),
    "percentiles": ("object", "The percentiles of person-time, for exposures and splines' variables."),
    "inputs": ("array", "A fingerprint of each table that was read."),
    "tables": ("object", "The saved tables: a CSV file's column types, or null for a Parquet file."),
    "kinds": ("object", "For coxpois's own use: what each column that a prediction needs held."),
    "largest_strata": ("array", "For coxpois's own use: the strata that the report draws."),
    "encoding": ("object", "For coxpois's own use: the formula's levels, knots and means."),
    "influence_of_people": ("boolean", "Whether the groups of influence.csv may be people."),
    "influence_column": ("string|null", "The column that names those groups."),
    "bootstrap": ("object|null", "The bootstrap's column, groups, size, replicates, failed replicates and interval."),
}
_SMR = {
    "areas": ("integer", "How many areas."),
    "observed": ("number", "The observed total."),
    "expected": ("number", "The expected total."),
    "prior?": ("string", "The method behind the empirical Bayes estimates."),
    "trend?": ("object", "The trend model's middle_period and loglik."),
}
_AGGREGATE = {
    "correction": ("boolean", "Whether the sampling correction was on."),
    "floored_rows": ("integer", "The sampled people whose weight was capped."),
}
_HYBRID = {
    "design": ("string", "aggregate or pure ecological."),
    "dropped_groups": ("array", "The groups where nobody or everybody is a case."),
    "exact_groups": ("integer", "The groups whose likelihood is exact."),
}
_TIMESERIES = {
    "sites": ("integer", "The sites that were used."),
    "site_days": ("integer", "Their days, summed."),
    "outcomes": ("array", "The columns of counts."),
    "z": ("number", "The critical value of the corrected intervals."),
    "failed_refits": ("integer", "The bootstrap's refits of a site that gave no estimate."),
}
_INCIDENCE = {
    "clusters": ("integer", "How many clusters."),
    "events": ("array", "Each cause's events before the horizon."),
    "structure": ("string", "As --structure."),
    "nodes": ("integer", "As --nodes."),
    "parameters": ("integer", "How many parameters were estimated."),
    "check": ("object", "On a finer grid: its nodes, loglik, and an estimate's largest_move in standard errors."),
    "covariance": ("array", "The covariance of the rows of coefficients.csv."),
}
_COMPANION, _REGRESSION = "method converged warnings left_out?", "formula terms covariance iterations rows"


def _record(file: str, shared: str, specific: dict[str, tuple[str, str]]) -> Json:
    """The schema of a file with the `shared` keys of _KEYS, parted by spaces, and its command's `specific` ones."""
    keys = {
        name: _KEYS[name] for name in ("format_version", *shared.split(), "options", "withheld", "versions")
    } | specific
    return {
        "title": file,
        "type": "object",
        "properties": {
            name.rstrip("?"): {"type": kinds.split("|") if "|" in kinds else kinds, "description": description}
            for name, (kinds, description) in keys.items()
        },
        "required": [name for name in keys if not name.endswith("?")],
    }


RECORDS = {
    "fit": _record("fit.json", f"converged warnings loglik {_REGRESSION}", paper.KEYS | _FIT),
    "describe": _record("description.json", "warnings", {}),
    "predict": _record("predictions.json", "warnings", {"notes?": ("array", "What the intervals allow for.")}),
    "compare": _record("comparison.json", "", {"cautions": ("array", "What to beware of in the models.")}),
    "simulate": {
        "title": "truth.json",
        "type": "object",
        "properties": {
            "pm25": {"type": "number", "description": "The true log hazard ratio for one unit."},
            "city_var": {"type": "number", "description": "The variance of the cities' effects."},
            "zip_var": {"type": "number", "description": "The variance of the ZIP codes' effects."},
        },
        "patternProperties": {r"^x\d+$": {"type": "number", "description": "A covariate's true log hazard ratio."}},
        "required": ["pm25", "city_var", "zip_var"],
    },
    "smr": _record("fit.json", _COMPANION, _SMR),
    "aggregate": _record("fit.json", f"{_COMPANION} {_REGRESSION} groups", _AGGREGATE),
    "hybrid": _record("fit.json", f"{_COMPANION} formula terms covariance iterations groups loglik", _HYBRID),
    "gee": _record(
        "fit.json",
        f"{_COMPANION} {_REGRESSION} groups",
        {"rho": ("number|null", "The exchangeable working correlation.")},
    ),
    "timeseries": _record("fit.json", _COMPANION, _TIMESERIES),
    "incidence": _record("fit.json", f"{_COMPANION} rows loglik iterations", _INCIDENCE),
}
