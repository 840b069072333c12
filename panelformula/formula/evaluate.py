"""Evaluating each variable of a formula on every row, and tracking why a value is absent."""

import builtins
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from panelformula._errors import FormulaError, PanelFormulaError, PanelFormulaWarning
from panelformula._typing import Bools, Ints
from panelformula.data.calendar.doubts import doubts_about_shift
from panelformula.data.calendar.panel_index import Panel
from panelformula.data.columns import Notify, is_text, read_values
from panelformula.data.table import Table
from panelformula.data.terms import TermFactor
from panelformula.formula import across_rows, operands, shifts
from panelformula.formula.across_rows import Rows
from panelformula.formula.scope import Gaps, Scope
from panelformula.formula.syntax import SHIFTS, rewrite
from panelformula.formula.transforms import BUILT_IN, Categories, is_stateful, learn_on
from panelformula.formula.view import View


@dataclass(frozen=True)
class Variable:
    """One evaluated factor of the formula: a column, several, or categories."""

    values: pd.Series | pd.DataFrame
    coding: Categories | None = None
    gaps: Gaps = field(default_factory=Gaps)


def names_in(factor: Factor) -> set[str]:
    """Return the columns or variables that a factor reads."""
    lookup = factor.eval_method is Factor.EvalMethod.LOOKUP
    return {factor.expr} if lookup else rewrite(factor.expr)[1]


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
        self._panel, self._states, self._sample = panel, states, sample
        self._learning, self._text = learning, ""

    def evaluate(self, factor: Factor, as_labels: bool = False) -> Variable:
        """Return a factor's values on every row; numbers as floats, unless they are labels."""
        self._gaps, self._text = Gaps(), factor.expr
        try:
            with np.errstate(all="ignore"):
                values, coding = self._checked(self._compile(factor))
        except (PanelFormulaError, PanelFormulaWarning):
            raise
        except Exception as error:
            raise FormulaError(
                f"Cannot evaluate {factor.expr[:200]!r} in the formula: {error}. Check its "
                "arguments, or compute it as a column first."
            ) from error
        if isinstance(values, pd.Series) and not (coding or as_labels or self._query):
            values = values if is_text(values) else read_values(values, self._notify)
        return Variable(values, coding, self._gaps)

    def depends_on_other_rows(self, factor: Factor) -> bool:
        """Say whether a row's value, with what has been learned, depends on the other rows."""
        trial = partial(self._trial, self._compile(factor))
        self._text = factor.expr
        values = trial(np.arange(self._table.n_rows))
        return values is not None and across_rows.depends_on_other_rows(values, trial)

    def describe(self, factor: Factor) -> TermFactor:
        """Return the structure of a factor that has been evaluated."""

        def constant(text: str) -> Any:
            return self._compile(Factor(text, eval_method="python"))()

        def is_column(name: str) -> bool:
            value = self._namespace.get(name)
            is_array = isinstance(value, pd.Series | pd.DataFrame | np.ndarray | list)
            return name in self._table or (
                is_array and np.shape(value)[:1] == (self._table.n_rows,)
            )

        return shifts.describe(factor, is_column, constant)

    def _compile(self, factor: Factor) -> Callable[[], Any]:
        if factor.eval_method is not Factor.EvalMethod.LOOKUP:
            code = compile(rewrite(factor.expr)[0], "<formula>", "eval")
            return partial(eval, code, {"_evaluator": self})

        def look_up() -> Any:
            result = self.value(factor.expr)
            if not isinstance(result, pd.Series | pd.DataFrame | np.ndarray | list):
                raise self._table.not_found(factor.expr)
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
            trial = partial(self._trial, compute)
            across_rows.check_follows_unit(
                self._text, values, trial, self._table, self._panel, self._notify
            )
        return values, coding

    @contextmanager
    def _aside(self, view: View) -> Iterator[None]:
        """Evaluate on other rows for a while, learning and noting nothing."""
        before = self._view, self._gaps, self._learning
        self._view, self._gaps, self._learning = view, Gaps(), False
        try:
            yield
        finally:
            self._view, self._gaps, self._learning = before

    def _trial(self, compute: Callable[[], Any], rows: Ints) -> Rows | None:
        # A function may well fail on rows that it was not written for, and that shows nothing.
        view = View(self._table.index, rows)
        with self._aside(view), suppress(Exception), np.errstate(all="ignore"):
            return self._run(compute)[0]
        return None

    def call(self, key: str, method: str, compute: Callable[[], Any]) -> Any:
        """Make a call. A summary of the rows is learned once, and a column is put in row order."""
        if "summary" in self._states.get(key, ()):
            return self._states[key]["summary"]
        self._gaps.opaque |= not operands.works_row_by_row(method)
        result, view = compute(), self._view
        if operands.is_summary(result, method, len(view.index)):
            if key and self._learning:
                self._states[key] = {"summary": result}
        elif view.is_renumbered(result):
            by_label = view.sorted is not None and self._keeps_labels(result, compute, view.sorted)
            return result.reindex(view.index) if by_label else result.set_axis(view.index)
        return result

    def _keeps_labels(self, result: Rows, compute: Callable[[], Any], in_order: View) -> bool:
        """Say whether the labels 0, 1, 2 of a result are the caller's, or count positions."""
        with self._aside(in_order), suppress(Exception):
            return across_rows.agree(result, compute())
        return False

    def numpy(self) -> Any:
        """Return numpy, for ``np.name``, whatever column is called np."""
        return np

    def function(self, name: str, call: str) -> Any:
        """Return the function of this name, whatever columns share it."""
        if name in SHIFTS:
            return partial(self._shift, name)
        own = self._namespace.get(name)
        usable = callable(own) and getattr(own, "__module__", "") != "math"
        if name in BUILT_IN and (name in ("C", "I") or not usable):
            own = BUILT_IN[name]
        elif not callable(own):
            own = getattr(builtins, name, None)
        if own is None:
            known = ", ".join([*SHIFTS, "C", "I", "log", "exp", "sqrt", "center", "bs", "poly"])
            raise FormulaError(
                f"The formula calls {name}(), which is not defined. Use one of {known}, a numpy "
                "function as np.name(), or a function of your own."
            )
        if is_stateful(own):
            return learn_on(self._sample, self._view.index, self._states.setdefault(call, {}), own)
        self._gaps.opaque |= own is not BUILT_IN.get(name) and not isinstance(own, np.ufunc)
        return own

    def _shift(self, kind: str, compute: Callable[[], Any], k: Any = 1) -> Any:
        if not isinstance(k, Integral) or isinstance(k, bool):
            raise FormulaError(f"{kind}() takes a whole number of periods; got {k!r}.")
        if self._view.rows is not None:
            with self._aside(View(self._table.index)):
                whole = self._shift(kind, compute, k)
            return self._view.show(whole.values if isinstance(whole, Categories) else whole)
        outer, self._gaps = self._gaps, Gaps()
        values, coding = self._checked(compute)
        values, inner, self._gaps = self.number(values), self._gaps, outer
        steps, purpose = -int(k) if kind == "lead" else int(k), f"{kind}()"
        source = self._panel.earlier(steps, purpose)
        if self._learning:
            for doubt in doubts_about_shift(self._panel, source, steps, purpose):
                self._notify(doubt)
        outer.opaque |= inner.opaque
        outer.unreached = outer.unreached | (source < 0)
        for name in ("missing", "unreached"):
            rows = np.broadcast_to(getattr(inner, name), source.shape)
            reached = (rows[source] & (source >= 0)) | (rows & (kind == "diff"))
            setattr(outer, name, getattr(outer, name) | reached)
        if operands.is_long_id(values):
            values = values.convert_dtypes()
        shifted = values.reindex(source).set_axis(values.index)
        shifted = self._view.show(values - shifted if kind == "diff" and not coding else shifted)
        return Categories(shifted, coding.contrasts, coding.levels) if coding else shifted
