"""The cohort before any model: Table 1, rates, the flow of exclusions, and survival or cumulative-incidence curves.

`commands/describe.py` runs it. `plan` settles what is described, `groups` what it is split by, and `spells` cuts the
follow-up by group. `design` settles what the intervals take as independent, and `settings` and `start` where the curves
begin. `follow_up`, `curves`, `variables` and `flow` then make five plain tables, from which `small_counts` and
`coarse_curves` take what --min-cell hides. Every count that `presentation` and `result` show comes from those tables.
"""
