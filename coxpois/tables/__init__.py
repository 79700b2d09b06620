"""Users' files and frames as checked, typed batches.

Start at `open.open_table`, which returns a `base.Table`. `text/` reads delimited text and infers its types; `formats/`
reads the sources that declare theirs. `folders` finds the files, and `normalised` gives each code and number
one spelling. `names` matches column names, and `values` converts columns.
"""
