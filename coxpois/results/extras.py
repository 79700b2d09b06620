"""The checks and resampling that options ask for, beyond the fit itself."""

from typing import Any

import polars as pl

from coxpois.design.cohort import Cohort
from coxpois.messages import Warnings
from coxpois.results.model import Model


def check_extras(cohort: Cohort) -> None:
    """Refuse what cannot be done before the fit, rather than after it."""


def add_extras(model: Model, record: dict[str, Any], tables: dict[str, pl.DataFrame], warnings: Warnings) -> None:
    """Add to the fit's record and tables."""
