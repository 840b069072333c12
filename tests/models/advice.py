"""What the tests share that provoke a caveat, follow its advice, and compare the two results."""

import numpy as np
import pandas as pd


def table(**columns):
    """Stack arrays of shape (n_units, n_periods) into a panel with the columns id and time."""
    unit, time = np.indices(np.shape(columns["y"]))
    columns |= {"id": unit, "time": time}
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})


def advice(result, code):
    """Return the text of a failed check."""
    checks = result.diagnostics()
    return " ".join(checks.loc[(checks["code"] == code) & ~checks["passed"], "advice"])


def miss(result, term, truth):
    return abs(result.params[term] - truth)


def assert_better(before, after, term, truth, new_term=None):
    """The error is at least halved, and the new interval holds the truth."""
    new_term = new_term or term
    assert miss(after, new_term, truth) < miss(before, term, truth) / 2
    low, high = after.conf_int(0.01).loc[new_term]
    assert low < truth < high
