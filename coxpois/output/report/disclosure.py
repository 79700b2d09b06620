"""What a page that is passed around must leave out: anything that describes one person, or a handful."""

import polars as pl

from coxpois.inference.record import Record
from coxpois.output.privacy import personal_columns

FEWEST = 5  # events or people behind anything that is shown


def is_personal(record: Record, column: str | None, groups: int) -> bool:
    """Whether the values of this column are people, or groups as small as families."""
    return column is None or column in personal_columns(record) or record["people"] < FEWEST * groups


def shown_clusters(record: Record, effects: pl.DataFrame, level: str) -> pl.DataFrame:
    """The level's clusters that had, or should have had, several events."""
    clusters = effects.filter(pl.col("level") == level)
    if is_personal(record, level, clusters.height):
        return clusters.clear()
    # The table's events are weighted, so the threshold is scaled by an event's mean weight.
    weighted = effects.filter(pl.col("level") == record["levels"][0]["level"])["events"].sum()
    return clusters.filter(pl.max_horizontal("events", "expected") >= FEWEST * float(weighted) / record["events"])
