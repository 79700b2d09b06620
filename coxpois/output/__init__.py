"""What a user reads. Once `record` has built a fit's record, the rest need only that and the fit's tables.

- `summary` is the printed summary, and `formatting` writes its numbers and tables.
- `saving` saves any command's result, in a folder that `atomic_folder` makes appear whole, if `result_folders` allows.
- `fit_files` writes and reads a saved fit, and `upgrade` brings an old one up to date.
- `privacy` keeps ids out of the shared files. `small_cells` is the rule of --min-cell, and says where it is applied.
- `report/` is report.html, and `plots/` describes and draws every figure, the report's too.
"""
