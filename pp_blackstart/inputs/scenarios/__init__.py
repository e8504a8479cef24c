"""Where outage scenarios come from: tables and files, sampling, and measured time series.

`files` reads and writes them. It gets a file's cells from `cells` and `workbook`, and `scenario_table` turns those into
scenarios. `generate` makes scenarios from curves or measurements. The type `Scenario` itself is in `study`.
"""
