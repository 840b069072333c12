r"""Averages of the coefficients of ``sunab()`` over cohorts (Sun and Abraham 2021, section 4).

With :math:`\delta_{g,e}` the coefficient of cohort :math:`g` at event time :math:`e`, and
:math:`n_{g,e}` that cell's weight in the fitted sample, the average over a set of cells is

.. math:: \nu = \sum n_{g,e} \, \delta_{g,e} \Big/ \sum n_{g,e}.

The shares are taken as fixed, so a matrix :math:`W` of them gives the covariance :math:`W V W'`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from panelformula._errors import OptionError
from panelformula._typing import Bools, Floats
from panelformula.base.diagnostics import Diagnostic
from panelformula.base.results import Description, Facts, Results
from panelformula.data.design import Design
from panelformula.formula.sunab import EXAMPLE, Cells, cells_of
from panelformula.inference.estimates import Estimates
from panelformula.report.numbers import counted

#: Each row's name, and its weights on the fit's p terms.
Combinations = dict[str, Floats]


class CohortAverages:
    """The weights that turn the coefficients of `terms` into averages over cells."""

    def __init__(self, design: Design, terms: Sequence[str]) -> None:
        cells = cells_of(design)
        if cells is None:
            raise OptionError(f"The model has no cohorts to average over. Fit one like {EXAMPLE}.")
        self.cells: Cells = cells
        self._terms = terms
        self._in_term = np.zeros((len(cells.cohorts), len(terms)))
        weights = np.ones(len(design.y)) if design.weights is None else design.weights
        for term, factors, column in zip(design.terms, design.columns, design.x, strict=True):
            if term in terms and (cell := cells.place_of(factors)) is not None:
                self._in_term[cell, terms.index(term)] = column @ weights

    def _mean_over(self, chosen: Bools) -> Floats:
        sizes = self._in_term[chosen].sum(axis=0)
        return sizes / sizes.sum()

    def by_event_time(self) -> dict[int, Floats]:
        """Return the weights of each event time's average, in time order."""
        times = self.cells.event_times
        return {time: self._mean_over(times == time) for time in np.unique(times).tolist()}

    def by(self, kind: str) -> Combinations:
        """Return the overall effect, or one for each event time, cohort or cell."""
        cohorts = np.array(self.cells.cohorts)
        times = self.cells.event_times
        if kind == "overall":
            return {"overall effect": self._mean_over(times >= 0)}
        if kind == "event":
            return {event_name(time): weights for time, weights in self.by_event_time().items()}
        if kind == "cohort":
            treated = dict.fromkeys(cohorts[times >= 0])
            return {f"cohort {g}": self._mean_over((cohorts == g) & (times >= 0)) for g in treated}
        return {
            f"cohort {g}, {event_name(time)}": self._mean_over((cohorts == g) & (times == time))
            for g, time in zip(cohorts, times, strict=True)
        }

    def in_place_of_cells(self) -> Combinations:
        """Return what a table shows: the averages, and then the other terms."""
        identity = np.eye(len(self._terms))
        rows = zip(self._terms, identity, self._in_term.sum(axis=0) > 0, strict=True)
        others = {term: row for term, row, is_cell in rows if not is_cell}
        return self.by("overall") | self.by("event") | others


def average(estimates: Estimates, names: Sequence[str], weights: Floats) -> Estimates:
    r"""Return combinations, (r, p), of coefficients that rest on different observations.

    One noisy standard error among many then counts for little, so the degrees of freedom are
    Welch's (1947), from the parts :math:`v_j = w_j^2 \operatorname{se}_j^2`:

    .. math:: \nu = \Big(\sum_j v_j\Big)^2 \Big/ \sum_j v_j^2 / \nu_j
    """
    combined = estimates.combine(names, weights)
    parts = (weights * np.nan_to_num(estimates.errors[:, None])) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = parts / parts.sum(axis=2, keepdims=True)
        df = 1 / (shares**2 / estimates.df[:, None]).sum(axis=2)
    return replace(combined, df=np.fmax(np.minimum(df, estimates.joint_df), combined.df))


def describe_cells(cells: Cells) -> Diagnostic:
    """Return the summary's note on what its averages are."""
    cohorts = counted(len(set(cells.cohorts)), "cohort")
    return Diagnostic.note(
        "cohort-averages",
        f"The effects compare {cohorts} with {cells.controls}, from {event_name(cells.base_time)}. "
        f"They are averages of the {len(cells.cohorts):,} dummies in params, each weighted by its "
        "observations (Sun and Abraham 2021).",
    )


def event_name(event_time: int) -> str:
    """Return what tables call the effect at one event time."""
    return f"event time {event_time}"


class AverageEffects(Results):
    """Averages of the cohorts' effects, from ``aggregate()``, with the members of other results.

    With `by` None they are the rows that the fit's own summary shows.
    """

    def __init__(self, results: Any, by: str | None) -> None:
        self._results = results
        self._by = by
        averages = CohortAverages(results._fit.design, results._estimates.terms)
        self._rows = averages.in_place_of_cells() if by is None else averages.by(by)

    @cached_property
    def _estimates(self) -> Estimates:
        weights = np.array(list(self._rows.values()))
        return average(self._results._estimates, list(self._rows), weights)

    @property
    def _description(self) -> Description:
        return self._results._description

    @property
    def _diagnostics(self) -> Sequence[Diagnostic]:
        return self._results._diagnostics

    def _facts(self) -> Facts:
        return self._results._facts()

    def _heading(self, label: Any) -> str:
        return self._results._heading(label)

    @property
    def correction(self) -> str | None:
        """The bias correction in the coefficients behind these averages, if any."""
        return self._results.correction

    def bias_corrected(self, method: str = "auto") -> Self:
        """Return the averages of the corrected fit. `method` is as for that fit."""
        return type(self)(self._results.bias_corrected(method), self._by)
