"""Figures. Each is described once, as a `Chart` of plain data, and matplotlib then draws it.

- To find a figure of the report or of `Fit.plot`, start at `catalogue.all_charts`. It names them all, and takes
  them from `forest`, `coefficients` (curves, coefficients over time), `baseline` and `random_effects`.
- `matplotlib_backend` draws a chart for the report, and for every `plot` method and PNG file.
  It is slow to import, so import it inside the function that draws.
- `chart`, `axes` and `maps` hold the parts and colours that charts are made of.
  The companions use them too.
"""
