"""Units of time. It imports nothing, so that even the command line's help may use it."""

DAYS_PER_YEAR = 365.25
