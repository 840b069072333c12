"""The Python inside a formula, such as ``log(x)`` or ``I(lag(x) > 0)``.

`syntax` rewrites an expression so that `evaluate` sees each name and call. `scope` says what the
names stand for, `transforms` holds the built-in functions, and `shifts` takes the lags off an
expression to give its structure. Start with `evaluate`.
"""
