"""From the caller's table to clean arrays.

`table` puts pandas, polars, Arrow and dicts behind one interface. `columns` reads a column as
numbers, `labels` reads it as groups, and `calendar` reads it as periods. The result is a
`design.Design`, the sample with its labels, and `panel_data.PanelData` is the same without them.
Start with `design`.
"""
