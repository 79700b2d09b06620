"""What the summary, the tables and the report call a fit's model, its ratios and its time."""

import re

from coxpois.inference.labels import Labels
from coxpois.inference.record import Record
from coxpois.message_parts import roughly
from coxpois.messages import count
from coxpois.output.formatting import person_time
from coxpois.output.small_cells import SmallCells

BIRTH = re.compile("birth|born|dob", re.IGNORECASE)  # an origin so named makes analysis time age


def is_poisson(record: Record) -> bool:
    """Whether the rows were cells of counts."""
    return bool(record["options"]["count"])


def model_name(record: Record) -> str:
    name = "Poisson regression" if is_poisson(record) else "Cox regression"
    return f"{name} with random effects" if record["levels"] else name


def measure(record: Record) -> str:
    return "rate ratio" if is_poisson(record) else "hazard ratio"


def group_name(record: Record, column: str | None, row: str = "row") -> str:
    """What the robust variance or the bootstrap takes as independent: a column's groups, or else each row."""
    return column or ("cell" if is_poisson(record) else row)


def robust_variance(record: Record, labels: Labels | None = None) -> str:
    """Which sandwich a robust fit has, and its groups."""
    robust, options = record["robust"], record["options"]
    assert robust is not None
    name = group_name(record, robust["column"])
    by = f"by {labels.variable(name) if labels else name} ({count(robust['groups'], 'group')})"
    if design := options["survey_strata"]:
        return f"robust variance {by} within design strata by {design}"
    text = f"{options['sandwich']} robust variance {by}"
    return f"{text}, which allows for overdispersion" if is_poisson(record) else text


def ties(record: Record) -> str:
    return f"{record['options']['ties'].capitalize()} ties at {count(record['event_times'], 'event time')}"


def weighting(record: Record) -> str | None:
    if not (column := record["roles"]["weight"]):
        return None
    kind = "sampling weights" if record["options"]["weight_kind"] == "sampling" else "counts"
    return f"weighted by {column} ({kind})"


def time_unit(record: Record) -> str | None:
    """That of the times as they are reported, if it is known."""
    return "years" if record["dates"] else record["options"]["time_unit"]


def follow_up(record: Record) -> str:
    return person_time(record["person_time"], record["dates"], time_unit(record))


def cohort_size(record: Record, row: str = "row") -> str:
    if record["roles"]["id"]:
        return cohort_count(record, record["people"], "person", "people")
    return count(record["rows"], "cell") if is_poisson(record) else cohort_count(record, record["rows"], row)


def cohort_count(record: Record, number: int, one: str, many: str | None = None) -> str:
    """A count of people or rows. It is rough if --min-cell forbids knowing how few of them had no event."""
    rule, noun = SmallCells.of(record["options"]), many or one + "s"
    return (
        f"{roughly(number, rule.fewest)} {noun}" if rule.small(number - record["events"]) else count(number, one, many)
    )


def rows_used(record: Record) -> str:
    """Under --min-cell the rows that were read are left out, since few may have been excluded for some reason."""
    if SmallCells.of(record["options"]):
        return f"{cohort_count(record, record['rows'], 'row')} used"
    return f"{record['rows']:,} used of {record['input_rows']:,}"
