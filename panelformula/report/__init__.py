"""Summaries, tables and the look of plots, made from plain labelled values.

Start at `record.py`. A `Report` holds a title, facts, tables and notes, and each module of
`formats/` renders one. `summary.py` is what users are handed, `tables.py` and `etable.py` lay out
estimates, and `style.py` is what every plot shares.
"""
