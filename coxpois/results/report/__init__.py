"""report.html, and its plots as matplotlib figures.

Each chart is described once, as plain data. The page writes it as SVG, which spares a run matplotlib's seconds.
"""
