"""report.html. Start at `page.report`, which puts the sections together.

Its figures are not made here: `plots.catalogue.all_charts` describes them, and `plots.matplotlib_backend` draws them
when `html.figure` puts one on the page. `disclosure` decides what the page must leave out.
"""
