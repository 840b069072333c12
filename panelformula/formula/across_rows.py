"""Finding out whether an expression looks across rows, by trying it on other arrangements of them.

No list of method names could do this, since a formula may call any function.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd

from panelformula._errors import DataError, FormulaError
from panelformula._typing import Ints
from panelformula.data.calendar.finding import TIME_NAMES
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.columns import Notify
from panelformula.data.table import Table
from panelformula.formula.syntax import BY_ROW_ORDER

Rows: TypeAlias = pd.Series | pd.DataFrame
# Evaluates the expression on some rows, in the order given. None if that fails.
Trial: TypeAlias = Callable[[Ints], Rows | None]

# Sums taken in another order differ by rounding, which in single precision reaches this share.
_ROUNDING = 1e-6
_FIX = (
    "Use lag(), lead() or diff(), which follow the unit and the calendar, or compute it as a "
    "column first."
)


def agree(first: Rows, second: Rows) -> bool:
    """Say whether two results hold the same values, place by place."""
    if first.shape != second.shape:
        return False
    try:
        a, b = (each.to_numpy(dtype=float, na_value=np.nan) for each in (first, second))
    except (TypeError, ValueError):
        return first.astype(str).to_numpy().tolist() == second.astype(str).to_numpy().tolist()
    size = np.abs(a[np.isfinite(a)]).mean() if np.isfinite(a).any() else 0.0
    return bool(np.allclose(a, b, rtol=_ROUNDING, atol=_ROUNDING * size, equal_nan=True))


def check_follows_unit(
    text: str, values: Rows, trial: Trial, table: Table, panel: Panel, notify: Notify
) -> None:
    """Raise if a unit's values depend on the order of other units' rows, or of its own."""
    grouped = ".groupby(" in text
    if grouped and BY_ROW_ORDER.search(text) and panel.unit and panel.time:
        _check_in_time_order(text, panel, notify)
    if panel.unit is None and (grouped or _is_one_series(table, panel)):
        return
    rng, everything = np.random.default_rng(0), np.arange(table.n_rows)
    units = everything if panel.unit is None else panel.unit.codes + 1
    sides = (rng.permutation(units.max() + 1) % 2 == 0)[units]
    for moved in (sides, ~sides):
        rows = everything.copy()
        rows[moved] = rng.permutation(rows[moved])
        found = trial(rows)
        if found is None or agree(values.iloc[~moved], found.iloc[~moved]):
            continue
        # Random draws differ on every trial, and are no fault.
        if (again := trial(everything)) is not None and agree(values, again):
            raise FormulaError(
                f"{text[:200]} depends on the order of the rows, and runs from one unit into the "
                f"next. {_FIX}"
            )


def _check_in_time_order(text: str, panel: Panel, notify: Notify) -> None:
    assert panel.unit is not None and panel.time is not None
    rows = panel.order
    within = np.diff(panel.unit.codes[rows]) == 0
    if np.any(np.diff(rows)[within] < 0):
        raise FormulaError(
            f"{text[:200]} takes each unit's rows as they come, and they are not in the order of "
            f"{panel.time.name!r}. {_FIX}"
        )
    if np.any(np.diff(panel.time.positions[panel.time.codes[rows]])[within] > 1):
        notify(f"{text[:200]} counts rows, so it steps over gaps in {panel.time.name!r}. {_FIX}")


def _is_one_series(table: Table, panel: Panel) -> bool:
    """Say whether some period rises from each row to the next."""
    if panel.time is not None:
        return panel.in_order and not panel.repeated(panel.order)
    names = [name for name in table.names + table.levels if name.lower() in TIME_NAMES]
    names += table.levels * isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex)
    try:
        return any(_is_one_series(table, Panel(None, table.column(name))) for name in names)
    except DataError:
        return False


def depends_on_other_rows(values: Rows, trial: Trial) -> bool:
    """Say whether leaving rows out changes the values of the rest, as it changes their ranks."""
    shuffled = np.random.default_rng(0).permutation(len(values))
    # Half of the rows change a mean or a rank, and a handful change a range.
    for count in (len(values) // 2, 5):
        rows = np.sort(shuffled[:count])
        if (found := trial(rows)) is not None and not agree(values.iloc[rows], found):
            return True
    return False
