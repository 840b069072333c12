"""From a formula and its data to a `Design`. No other layer uses formulaic.

Start with `source`, which takes these steps: `parsing` cuts the formula into terms; `reader` finds
the unit and the period; `expressions` computes each variable and works out its structure; `matrix`
codes the columns; and `redundancy` removes those that add nothing. `new_rows` repeats the coding
for predictions and marginal effects.
"""
