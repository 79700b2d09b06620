"""A methods paragraph that can go into a paper. It says only what the record shows was done."""

from collections.abc import Iterator, Sequence

from coxpois.formula import EncodedTerm, Encoding
from coxpois.formula.categorical import Categorical
from coxpois.formula.splines import Polynomial, Spline
from coxpois.inference.labels import Labels
from coxpois.inference.record import Record, Tables, is_lookup, linked_tables
from coxpois.messages import count
from coxpois.output.small_cells import SmallCells
from coxpois.output.wording import BIRTH, cohort_size, follow_up, group_name, is_poisson, measure, time_unit
from coxpois.tables.names import fold

_ESTIMATORS = {
    "reml": "approximate restricted maximum likelihood",
    "moments": "the method of moments",
    "pairs": "the method of moments, with correlations from neighbouring pairs",
    "gamma": "maximum likelihood for gamma frailty",
}


def methods(record: Record, tables: Tables) -> str:
    labels = Labels(record["labels"])
    parts = [_cohort(record, labels), _covariates(record, labels), _exposure(record, labels), _effects(record, tables)]
    parts += [_inference(record, tables), _modification(record, tables, labels)]
    version = record["versions"]["coxpois"]
    return " ".join([*(sentence for part in parts for sentence in part), f"Analyses used coxpois {version}."])


def derivations(record: Record) -> list[str]:
    return [f"{name} = {sql}" for name, sql in record["options"]["derive"].items()]


def _and(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _cohort(record: Record, labels: Labels) -> Iterator[str]:
    roles, model = record["roles"], "Poisson regression" if is_poisson(record) else "Cox proportional hazards"
    effects = " with random effects" if record["levels"] else ""
    yield (
        f"We fitted a {model} model{effects} to "
        f"{cohort_size(record, 'record')} ({count(record['events'], 'event')} in {follow_up(record)})."
    )
    if where := record["options"]["where"]:
        yield f"The analysis was restricted to follow-up where {where}."
    if rule := SmallCells.of(record["options"]):
        yield f"Counts from 1 to {rule.fewest - 1:,} were suppressed, with the figures that would reveal them."
    elif left_out := record["input_rows"] - record["rows"]:
        yield f"Of {count(record['input_rows'], 'record')}, {left_out:,} {'was' if left_out == 1 else 'were'} excluded."
    if not is_poisson(record):
        scale = "calendar time" if record["dates"] else "follow-up time"
        scale = f"time since {labels.variable(roles['origin'])}" if roles["origin"] else scale
        scale = "age" if BIRTH.search(roles["origin"] or "") else scale
        entry = ", with each person at risk from their own entry" if roles["start"] else ""
        ties = record["options"]["ties"].capitalize()
        yield f"The time scale was {scale}{entry}, and ties were handled by {ties}'s method."
    if roles["strata"]:
        names, strata = _and([*map(labels.variable, roles["strata"])]), count(record["strata"], "stratum", "strata")
        yield f"The baseline {'rate' if is_poisson(record) else 'hazard'} was stratified by {names} ({strata})."
    if roles["weight"]:
        kind = "sampling weights" if record["options"]["weight_kind"] == "sampling" else "counts of identical people"
        yield f"Records were weighted by {roles['weight']}, taken as {kind}."
    for words, column in (
        ("The log hazard had the offset", roles["offset"]),
        ("The hazard was multiplied by", roles["multiplier"]),
    ):
        if column:
            yield f"{words} {column}."


def _term(term: EncodedTerm, labels: Labels) -> str:
    factor = term.factors[0]
    if len(term.factors) > 1:
        return f"the interaction of {' with '.join(map(labels.factor, term.factors))}"
    if isinstance(factor, Spline | Polynomial) and factor.expression.op == "column":
        if isinstance(factor, Polynomial):
            return f"{labels.factor(factor)} (a polynomial of degree {len(factor.shifts)})"
        kind = "natural cubic spline" if factor.outside == "linear" else f"B-spline of degree {factor.degree}"
        inner = _and([f"{knot:.4g}" for knot in factor.knots[1:-1]])
        knots = f", inner knots at {inner}" if inner else ""
        return f"{labels.factor(factor)} (a {kind} with {len(term.columns)} df{knots})"
    return labels.factor(factor) + (" (as categories)" if isinstance(factor, Categorical) else "")


def _covariates(record: Record, labels: Labels) -> Iterator[str]:
    fitted = [term for term in Encoding.from_json(record["encoding"]).terms if set(term.names) - set(record["aliased"])]
    yield f"The model included {_and([_term(term, labels) for term in fitted]) or 'no covariates'}."
    if derived := derivations(record):
        yield f"We derived {_and(derived)}."
    if cuts := record["options"]["split_at"]:
        yield f"Follow-up was divided into bands at {_and(cuts)}."


def _exposure(record: Record, labels: Labels) -> Iterator[str]:
    window, lag = ({fold(name): text for name, text in record["options"][key].items()} for key in ("window", "lag"))
    for secondary in linked_tables(record):
        linked = f", linked by {_and(secondary['primary_keys'])}" if secondary["primary_keys"] else ""
        how = (
            f"were looked up by {_and(secondary['primary_keys'])}"
            if is_lookup(secondary)
            else f"varied over time{linked}"
        )
        yield f"Values of {_and([*map(labels.variable, secondary['variables'])])} {how}."
        for name in (name for name in secondary["variables"] if name in record["windows"]):
            unit = "" if record["dates"] else f" {time_unit(record) or 'time units'}"
            done = [f"averaged over a moving window of {window[fold(name)]}{unit}"] if fold(name) in window else []
            done += [f"lagged by {lag[fold(name)]}{unit}"] if fold(name) in lag else []
            yield f"Exposure to {labels.variable(name)} was {_and(done)}."
    if linked_tables(record) and record["options"]["gaps"] != "error":
        fate = "was left out" if record["options"]["gaps"] == "drop" else "took the last known value"
        yield f"Any follow-up that lacked exposure data {fate}."


def _effects(record: Record, tables: Tables) -> Iterator[str]:
    if not record["levels"]:
        return
    levels = []
    for depth, level in enumerate(record["levels"]):
        within = f" within {record['levels'][depth - 1]['level']}" if depth else ""
        model = "independent" if level["model"] == "nested" else f"{level['model']} covariance"
        if (level["level"], "nugget") in tables["dispersion"]["level", "parameter"].rows():
            model += " with a nugget"
        fixed = f", {_and(level['fixed'])} held fixed" if level["fixed"] else ""
        levels.append(f"{level['level']}{within} ({count(level['clusters'], 'cluster')}, {model}{fixed})")
    yield f"Multiplicative random effects with mean 1 were included for {_and(levels)}."
    estimator = _ESTIMATORS[record["options"]["dispersion"]]
    yield f"They were estimated by best linear unbiased prediction, and their free parameters by {estimator}."


def _intervals(record: Record, tables: Tables) -> str:
    """What the confidence intervals are based on."""
    robust, options, df = record["robust"], record["options"], "Satterthwaite"
    if robust:
        name = group_name(record, robust["column"], "record")
        errors = f"a sandwich variance clustered by {name} ({count(robust['groups'], 'group')})"
        if design := options["survey_strata"]:
            errors, df = f"{errors} within design strata by {design}", "the design's"
        elif options["sandwich"] == "corrected":
            errors += " and corrected for each group's leverage"
        else:
            errors += " with no small-sample correction"
        if is_poisson(record):
            errors += ", which allows for overdispersion"
    else:
        errors = f"the {options['information']} information"
        if record["levels"]:
            errors += ", allowing for the random effects"
    if tables["coefficients"]["df"].count():
        return f"{errors}, and on Student's t with {df} degrees of freedom"
    return errors


def _inference(record: Record, tables: Tables) -> Iterator[str]:
    if "smooths" in tables:
        yield "Smooth terms were cubic P-splines, whose second-difference penalties were chosen by REML."
    if record["terms"]:
        basis = _intervals(record, tables)
        yield f"{measure(record).capitalize()}s are given with 95% confidence intervals based on {basis}."
    for curve in record["curves"]:
        tested = ""
        if test := curve["nonlinearity"]:
            kind = "chi-square" if test["denominator_df"] is None else "F"
            tested = f", and departure from a straight line was assessed by a Wald {kind} test"
        yield f"The curve for {curve['variable']} is relative to {curve['reference']:g}{tested}."
    if "ph_test" in tables and tables["ph_test"]["p"].count():
        given = ", with the predicted effects as offsets" if record["levels"] else ""
        kind = "robust " if record["robust"] else ""
        yield f"Proportional hazards were assessed by a {kind}score test against Kaplan-Meier-transformed time{given}."
    if run := record["bootstrap"]:
        name = group_name(record, run["column"], "record")
        drawn = f"{count(run['replicates'], 'resample')} of {run['size']:,} out of {count(run['groups'], 'group')}"
        yield f"A bootstrap by {name} ({drawn}) gave 95% {run['interval']} intervals."
    if not record["converged"]:
        yield "THE FIT DID NOT CONVERGE."


def _modification(record: Record, tables: Tables, labels: Labels) -> Iterator[str]:
    if "contrasts" in tables:
        yield "Ratios within groups were sums of the coefficients of main effects and interactions."
    if "subgroups" in tables:
        columns = [labels.variable(name) for name in tables["subgroups"]["by"].drop_nulls().unique(maintain_order=True)]
        yield (
            f"The model was also fitted in each subgroup of {_and(columns)}. Interaction was assessed by a Wald test "
            "in a joint model that gave each subgroup its own coefficients."
        )
