"""Evaluating each variable of a formula on every row, and tracking why a value is absent.

An expression may call any function, so no list of names can tell whether it looks across rows.
That is found out by trying it on other arrangements of them.
"""

import builtins
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from panelformula._errors import DataError, FormulaError, PanelFormulaError, PanelFormulaWarning
from panelformula._typing import Bools, Ints
from panelformula.data.calendar.finding import TIME_NAMES
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.columns import Notify, is_text, read_values
from panelformula.data.table import Table
from panelformula.data.terms import TermFactor
from panelformula.formula.expressions import shifts
from panelformula.formula.expressions.scope import Gaps, Scope, View, is_long_id
from panelformula.formula.expressions.syntax import BY_ROW_ORDER, SHIFTS, rewrite, translation
from panelformula.formula.expressions.transforms import BUILT_IN, Categories, is_stateful, learn_on
from panelformula.formula.parsing import is_column
from panelformula.report.numbers import counted

# One value, or several, for each row.
Rows: TypeAlias = pd.Series | pd.DataFrame

# Besides numpy's ufuncs. Anything else is tried on other rows, which costs two more evaluations.
_ROW_BY_ROW = ("", "np.where", "np.clip", "np.isin", "isin", "isna", "notna", "astype", "between")
# The methods whose Series is a table of summaries, and not some of the rows.
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "count", "size", "quantile"}
_SUMMARIES |= {"agg", "describe", "value_counts", "nunique", "mode"}
# Sums taken in another order differ by rounding, which in single precision reaches this share.
_ROUNDING = 1e-6
_USE_SHIFTS = (
    "Use lag(), lead() or diff(), which follow the unit and the calendar, or compute it as a "
    "column first."
)


@dataclass(frozen=True)
class Variable:
    """One evaluated factor of the formula: a column, several, or categories.

    `periods` gives the numbers of periods with which each call of lag, lead or diff was made.
    """

    values: Rows
    coding: Categories | None = None
    gaps: Gaps = field(default_factory=Gaps)
    periods: Mapping[str, set[int]] = field(default_factory=dict)


class Evaluator(Scope):
    """Evaluates factors. The rewritten expression calls `call`, `function` and a `Scope`'s methods.

    `states` holds what each stateful call and each summary, such as ``x.mean()``, has learned.
    While `learning`, an empty one learns: a transform from `sample`, a summary from all rows.
    """

    def __init__(
        self,
        table: Table,
        panel: Panel,
        namespace: Mapping[str, Any],
        notify: Notify,
        states: dict[str, dict[str, Any]],
        sample: Bools | None = None,
        *,
        learning: bool = True,
        query: bool = False,
    ) -> None:
        super().__init__(table, namespace, notify, query)
        self._panel = panel
        self._states = states
        self._sample = sample
        self._learning = learning
        self._text = ""
        self._periods: dict[str, set[int]] = {}

    def evaluate(self, factor: Factor, as_labels: bool = False) -> Variable:
        """Return a factor's values on every row; numbers as floats, unless they are labels."""
        self._gaps = Gaps()
        self._text = factor.expr
        self._periods = {}
        try:
            with np.errstate(all="ignore"):
                values, coding = self._checked(self._compile(factor))
        except (PanelFormulaError, PanelFormulaWarning):
            raise
        except Exception as error:
            raise FormulaError(
                f"Cannot evaluate {factor.expr[:200]!r} in the formula: {str(error).rstrip('.')}. "
                f"Check its arguments, or compute it as a column first.{translation(factor.expr)}"
            ) from error
        if isinstance(values, pd.Series) and not (coding or as_labels or self._query):
            values = values if is_text(values) else read_values(values, self._notify)
        return Variable(values, coding, self._gaps, self._periods)

    def depends_on_other_rows(self, factor: Factor) -> bool:
        """Say whether a row's value, with what has been learned, depends on the other rows."""
        compute = self._compile(factor)
        self._text = factor.expr
        values = self._trial(compute, np.arange(self._table.n_rows))
        if values is None:
            return False
        shuffled = np.random.default_rng(0).permutation(len(values))
        # Half of the rows change a mean or a rank, and a handful change a range.
        for count in (len(values) // 2, 5):
            rows = np.sort(shuffled[:count])
            alone = self._trial(compute, rows)
            if alone is not None and not _agree(values.iloc[rows], alone):
                return True
        return False

    def describe(self, factor: Factor, variable: Variable) -> TermFactor:
        """Return the structure of a factor that has been evaluated."""
        return shifts.describe(factor, self.is_column, variable.periods)

    def _compile(self, factor: Factor) -> Callable[[], Any]:
        if not is_column(factor):
            code = compile(rewrite(factor.expr)[0], "<formula>", "eval")
            return partial(eval, code, {"_evaluator": self})

        def look_up() -> Any:
            name = factor.expr
            if name not in self._table and (hint := translation(name)):
                raise FormulaError(f"The data have no column {name!r}.{hint}")
            result = self.value(name)
            if not isinstance(result, pd.Series | pd.DataFrame | np.ndarray | list):
                raise self._table.not_found(name)
            return result

        return look_up

    def _run(self, compute: Callable[[], Any]) -> tuple[Rows, Categories | None]:
        """Return one value a row, with undecided rows missing, and any coding by ``C()``."""
        result = compute()
        coding = result if isinstance(result, Categories) else None
        values = self._view.collect(coding.values if coding else result, self._text)
        if np.any(self._gaps.undecided):
            values = self.number(values).mask(pd.Series(self._gaps.undecided), axis=0)
        return values, coding

    def _checked(self, compute: Callable[[], Any]) -> tuple[Rows, Categories | None]:
        """Run an expression, and refuse it if it runs across units."""
        values, coding = self._run(compute)
        if self._learning and self._gaps.opaque:
            self._check_follows_unit(compute, values)
        return values, coding

    def _check_follows_unit(self, compute: Callable[[], Any], values: Rows) -> None:
        """Raise if a unit's values depend on the order of other units' rows, or of its own."""
        panel = self._panel
        grouped = ".groupby(" in self._text
        if grouped and BY_ROW_ORDER.search(self._text):
            _check_in_time_order(self._text, panel, self._notify)
        if panel.unit is None and (grouped or _is_one_series(self._table, panel)):
            return
        rng = np.random.default_rng(0)
        all_rows = np.arange(self._table.n_rows)
        units = all_rows if panel.unit is None else panel.unit.codes + 1
        in_first_half = (rng.permutation(units.max() + 1) % 2 == 0)[units]
        # Shuffling the rows of half of the units must leave the other half's values alone.
        for moved in (in_first_half, ~in_first_half):
            rows = all_rows.copy()
            rows[moved] = rng.permutation(rows[moved])
            shuffled = self._trial(compute, rows)
            if shuffled is None or _agree(values.iloc[~moved], shuffled.iloc[~moved]):
                continue
            # Random draws differ on every trial, and are no fault.
            if (again := self._trial(compute, all_rows)) is not None and _agree(values, again):
                raise FormulaError(
                    f"{self._text[:200]} depends on the order of the rows, and runs from one unit "
                    f"into the next. {_USE_SHIFTS}"
                )

    @contextmanager
    def _aside(self, view: View) -> Iterator[None]:
        """Evaluate on other rows for a while, learning and noting nothing."""
        before = self._view, self._gaps, self._learning
        self._view = view
        self._gaps = Gaps()
        self._learning = False
        try:
            yield
        finally:
            self._view, self._gaps, self._learning = before

    def _trial(self, compute: Callable[[], Any], rows: Ints) -> Rows | None:
        """Evaluate on some rows, in the order given, or return None if that fails."""
        # A function may well fail on rows that it was not written for, and that shows nothing.
        view = View(self._table.index, rows)
        with self._aside(view), suppress(Exception), np.errstate(all="ignore"):
            return self._run(compute)[0]
        return None

    def call(self, key: str, method: str, compute: Callable[[], Any]) -> Any:
        """Make a call. A summary of the rows is learned once, and a column is put in row order."""
        if "summary" in self._states.get(key, ()):
            return self._states[key]["summary"]
        self._gaps.opaque |= not _works_row_by_row(method)
        result = compute()
        view = self._view
        if _is_summary(result, method, len(view.index)):
            if key and self._learning:
                self._states[key] = {"summary": result}
        elif view.is_renumbered(result):
            by_label = view.sorted is not None and self._keeps_labels(result, compute, view.sorted)
            return result.reindex(view.index) if by_label else result.set_axis(view.index)
        return result

    def _keeps_labels(self, result: Rows, compute: Callable[[], Any], in_order: View) -> bool:
        """Say whether the labels 0, 1, 2 of a result are the caller's, or count positions."""
        with self._aside(in_order), suppress(Exception):
            return _agree(result, compute())
        return False

    def numpy(self) -> Any:
        """Return numpy, for ``np.name``, whatever column is called np."""
        return np

    def numpy_function(self, name: str) -> Any:
        """Return ``np.name`` where it is called."""
        return _without_output(getattr(np, name))

    def function(self, name: str, call: str) -> Any:
        """Return the function of this name, whatever columns share it."""
        if name in SHIFTS:
            return partial(self._call_shift, name, call)
        function = self._namespace.get(name)
        # After "from math import *", log() would take one number and not a column.
        takes_columns = callable(function) and getattr(function, "__module__", "") != "math"
        if name in BUILT_IN and (name in ("C", "I") or not takes_columns):
            function = BUILT_IN[name]
        elif not callable(function):
            function = getattr(builtins, name, None)
        if function is None:
            known = ", ".join([*SHIFTS, "C", "I", "log", "exp", "sqrt", "center", "bs", "poly"])
            raise FormulaError(
                f"The formula calls {name}(), which is not defined. Use one of {known}, a numpy "
                f"function as np.name(), or a function of your own.{translation(f'{name}(')}"
            )
        if is_stateful(function):
            state = self._states.setdefault(call, {})
            return learn_on(self._sample, self._view.index, state, function)
        if function is not BUILT_IN.get(name) and not isinstance(function, np.ufunc):
            self._gaps.opaque = True
        return _without_output(function)

    def _call_shift(self, kind: str, call: str, /, *args: Any, **keywords: Any) -> Any:
        """Check the arguments of ``lag``, ``lead`` or ``diff``, whose first comes unevaluated."""
        counts = [*args[1:], *keywords.values()] or [1]
        if not args or len(counts) > 1 or set(keywords) - {"k"}:
            raise FormulaError(
                f"{kind}() takes a variable and a number of periods, as in {kind}(x, 2) or "
                f"{kind}(x, k=2). It finds the unit and the period by itself."
            )
        if not isinstance(counts[0], Integral) or isinstance(counts[0], bool):
            raise FormulaError(
                f"{kind}() takes a whole number of periods; got {counts[0]!r:.80}. For several, "
                f"write a term each: {kind}(x, 1) + {kind}(x, 2)."
            )
        self._periods.setdefault(call, set()).add(int(counts[0]))
        return self._shift(kind, args[0], int(counts[0]))

    def _shift(self, kind: str, compute: Callable[[], Any], periods: int) -> Any:
        if self._view.rows is not None:
            with self._aside(View(self._table.index)):
                whole = self._shift(kind, compute, periods)
            return self._view.show(whole.values if isinstance(whole, Categories) else whole)
        outer = self._gaps
        inner = self._gaps = Gaps()
        values, coding = self._checked(compute)
        values = self.number(values)
        self._gaps = outer
        steps = -periods if kind == "lead" else periods
        source = self._panel.earlier(steps, f"{kind}()")
        if self._learning:
            for message in self._panel.warnings_about_shift(source, steps, f"{kind}()"):
                self._notify(message)

        def carried(marked: Bools | bool) -> Bools:
            """Mark the rows whose shifted value comes from a marked one."""
            rows = np.broadcast_to(marked, source.shape)
            return (rows[source] & (source >= 0)) | (rows & (kind == "diff"))

        outer.opaque |= inner.opaque
        outer.missing = outer.missing | carried(inner.missing)
        outer.unreached = outer.unreached | (source < 0) | carried(inner.unreached)
        if is_long_id(values):
            values = values.convert_dtypes()
        shifted = values.reindex(source).set_axis(values.index)
        shifted = self._view.show(values - shifted if kind == "diff" and not coding else shifted)
        return Categories(shifted, coding.contrasts, coding.levels) if coding else shifted


def _without_output(function: Any) -> Any:
    """Stop a ufunc from taking a further argument as the array to overwrite, as in log(x, z)."""
    if not isinstance(function, np.ufunc):
        return function

    def checked(*args: Any, **keywords: Any) -> Any:
        if len(args) > function.nin or "out" in keywords:
            raise TypeError(f"{function.__name__}() takes {counted(function.nin, 'argument')}")
        return function(*args, **keywords)

    return checked


def _works_row_by_row(method: str) -> bool:
    """Say whether a method, or a function written as ``np.name``, is known to."""
    ufunc = method.startswith("np.") and isinstance(getattr(np, method[3:], None), np.ufunc)
    return ufunc or method in _ROW_BY_ROW


def _is_summary(result: Any, method: str, n_rows: int) -> bool:
    """Say whether a call has boiled the rows down, as a mean or some quantiles do."""
    if isinstance(result, np.ndarray):
        return result.ndim == 0 or 2 * len(result) <= n_rows
    if isinstance(result, pd.Series):
        return method in _SUMMARIES and len(result) < n_rows
    return result is not None and pd.api.types.is_scalar(result)


def _agree(first: Rows, second: Rows) -> bool:
    """Say whether two results hold the same values, place by place."""
    if first.shape != second.shape:
        return False
    try:
        expected = first.to_numpy(dtype=float, na_value=np.nan)
        actual = second.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        return first.astype(str).to_numpy().tolist() == second.astype(str).to_numpy().tolist()
    finite = expected[np.isfinite(expected)]
    size = np.abs(finite).mean() if len(finite) else 0.0
    return bool(
        np.allclose(expected, actual, rtol=_ROUNDING, atol=_ROUNDING * size, equal_nan=True)
    )


def _check_in_time_order(text: str, panel: Panel, notify: Notify) -> None:
    """Raise if a method that counts a unit's rows meets them out of order, and warn of gaps."""
    if panel.unit is None or panel.time is None:
        return
    rows = panel.order
    within_unit = np.diff(panel.unit.codes[rows]) == 0
    if np.any(np.diff(rows)[within_unit] < 0):
        raise FormulaError(
            f"{text[:200]} takes each unit's rows as they come, and they are not in the order of "
            f"{panel.time.name!r}. {_USE_SHIFTS}"
        )
    if np.any(np.diff(panel.time.positions[panel.time.codes[rows]])[within_unit] > 1):
        notify(
            f"{text[:200]} counts rows, so it steps over gaps in {panel.time.name!r}. {_USE_SHIFTS}"
        )


def _is_one_series(table: Table, panel: Panel) -> bool:
    """Say whether some period rises from each row to the next."""
    if panel.time is not None:
        return panel.in_order and not panel.repeated(panel.order)
    names = [name for name in table.names + table.levels if name.lower() in TIME_NAMES]
    if isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        names += table.levels
    try:
        return any(_is_one_series(table, Panel(None, table.column(name))) for name in names)
    except DataError:
        return False
