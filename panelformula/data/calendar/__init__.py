"""Periods: their order, their step, and the observations that lags reach.

`periods` reads a time column as numbers or dates, with `period_text` for text. `step` chooses the
`clock` on which a unit's observations are whole steps apart, among those in `numbers` and `dates`.
`panel_index.Panel` holds the result for every row, and `finding` builds it when the period column
is not named. Start with `panel_index`.
"""
