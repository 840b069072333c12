"""The results of `decompose`: the gap and its parts, and each regressor's share in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula._options import check_choice
from panelformula._typing import Floats
from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.base.results import Description, Facts, Results
from panelformula.data.accounting import copy_of, describe_failures, sample_facts
from panelformula.data.design import Design, Dropped
from panelformula.inference.estimates import Estimates
from panelformula.models.decompose.diagnostics import check_fit
from panelformula.models.quantreg import plots
from panelformula.models.quantreg.summary import quantile_fact
from panelformula.report import style
from panelformula.report.numbers import counted, listed
from panelformula.report.record import Table
from panelformula.report.tables import Column

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Decomposition:
    """A decomposition with its bootstrap draws.

    Attributes
    ----------
    reference
        0 or 1: the group whose coefficients price the regressors.
    values, draws : (K, m) and (n_draws, K, m) arrays
        At each quantile the raw gap, and then each of the `parts`: as one number, or under "rif" as
        one for each column of the design.
    failed
        The draws that gave no estimate, counted by reason.
    """

    design: Design
    method: str
    title: str
    parts: Sequence[str]
    reference: int
    quantiles: list[float]
    several: bool
    values: Floats
    draws: Floats
    failed: dict[str, int]
    df: int
    checks: Sequence[Diagnostic]

    def sums(self, entries: Mapping[str, Sequence[int]]) -> Estimates:
        """Return the sum of the `values` at each list of places, under its name."""
        totals = np.zeros((self.values.shape[1], len(entries)))
        for j, places in enumerate(entries.values()):
            totals[places, j] = 1
        fields: dict[str, Any] = {"axis": "q", "labels": self.quantiles, "several": self.several}
        values = self.values @ totals
        return Estimates.from_draws(list(entries), values, self.draws @ totals, self.df, **fields)

    @property
    def places(self) -> dict[str, list[int]]:
        """Where in `values` each part lies."""
        grid = np.arange(1, self.values.shape[1]).reshape(len(self.parts), -1)
        return dict(zip(self.parts, grid.tolist(), strict=True))

    @property
    def totals(self) -> dict[str, list[int]]:
        """Where in `values` the gap and each part lie."""
        return {"gap": list(range(1, self.values.shape[1])), **self.places}

    def group(self, code: int) -> str:
        """Name one of the two groups."""
        by = self.design.groups[0]
        return f"{by.name} = {by.labels.tolist()[code]}"


class _Common(Results):
    """What the totals and the detail by term both have."""

    def __init__(self, model: Any, decomposition: Decomposition) -> None:
        self._model = model
        self._decomposition = decomposition

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def q(self) -> float | list[float]:
        """The quantile, or the list of them."""
        quantiles = self._decomposition.quantiles
        return list(quantiles) if self._decomposition.several else quantiles[0]

    @property
    def reference(self) -> Any:
        """The value of ``by`` whose coefficients price the regressors."""
        decomposition = self._decomposition
        return decomposition.design.groups[0].labels.tolist()[decomposition.reference]

    @property
    def dropped(self) -> Dropped:
        """The observations left out, counted by reason, and the columns left out."""
        return copy_of(self._decomposition.design.dropped)

    @property
    def _clusters(self) -> str:
        design = self._decomposition.design
        clustering = design.groups[1] if len(design.groups) > 1 else design.unit
        return clustering.name if clustering else "observation"

    @property
    def _description(self) -> Description:
        decomposition = self._decomposition
        design = decomposition.design
        reweighted = ", reweighted" if "reweighting error" in decomposition.parts else ""
        return Description(
            title="Decomposition of a gap in quantiles",
            formula=self._model.formula,
            outcome=design.outcome,
            estimator=decomposition.method + reweighted,
            standard_errors="bootstrap"
            if self._clusters == "observation"
            else f"bootstrap by {self._clusters}",
            n_observations=len(design.y),
            n_units=len(design.unit.labels) if design.unit else None,
        )

    @cached_property
    def _diagnostics(self) -> list[Diagnostic]:
        decomposition = self._decomposition
        failed = decomposition.failed
        estimates = decomposition.sums({**decomposition.totals, "raw gap": [0]})
        diagnostics = [
            *decomposition.checks,
            *check_fit(estimates, raw_gap_too=decomposition.method == "conditional"),
            Diagnostic(
                "failed-draws",
                "bootstrap draws succeeded",
                passed=not failed,
                message=describe_failures(failed, len(decomposition.draws)) if failed else "",
            ),
        ]
        if decomposition.method == "rif" and "reweighting error" not in decomposition.parts:
            note = Diagnostic.note(
                "decompose-linear-approximation",
                "This split is a linear approximation, which holds while the groups' regressors "
                "differ little.",
                remedies=(Remedy("use reweight=True to measure its error"),),
            )
            diagnostics.append(note)
        return diagnostics

    def _facts(self) -> Facts:
        decomposition = self._decomposition
        sizes = np.bincount(decomposition.design.groups[0].codes)
        first, second = (
            f"{decomposition.group(code)} ({counted(sizes[code], 'observation')})"
            for code in (0, 1)
        )
        reference = decomposition.group(decomposition.reference)
        other = decomposition.group(1 - decomposition.reference)
        draws = counted(len(decomposition.draws), "draw")
        sample = sample_facts(decomposition.design, decomposition.design.dropped)
        return [
            ("Formula", self._model.formula),
            quantile_fact(tuple(decomposition.quantiles)),
            ("Method", decomposition.title),
            ("Gap", f"{second} less {first}"),
            ("Reference", f"{reference}, whose coefficients price the regressors of {other}"),
            *(fact for fact in sample if fact[0] != "Time"),
            ("Covariance", f"bootstrap, {draws} of exponential weights by {self._clusters}"),
        ]

    def _table_columns(self, alpha: float) -> list[Column]:
        # The other reference gives another answer, so a table has to name it.
        reference = {
            "Estimator: reference": self._decomposition.group(self._decomposition.reference)
        }
        columns = super()._table_columns(alpha)
        return [column._replace(facts={**column.facts, **reference}) for column in columns]

    def _band(self, alpha: float, uniform: bool) -> str:
        return f"{100 - 100 * alpha:g}% {'uniform' if uniform else 'pointwise'} band"

    def _summed_up(self) -> str:
        return f"q = {listed(self._decomposition.quantiles, 20)}; {super()._summed_up()}"


class DecompositionResults(_Common):
    """A gap and its parts, from ``decompose(...).fit(q)``.

    The rows of `params` are ``gap``, and then the parts that add up to it: ``composition``,
    ``structure``, and with reweighting ``specification error`` and ``reweighting error``.
    """

    @cached_property
    def _estimates(self) -> Estimates:
        return self._decomposition.sums(self._decomposition.totals)

    @property
    def raw_gap(self) -> pd.Series | float:
        """The gap between the groups' sample quantiles. The ``gap`` in `params` is a fitted one."""
        decomposition = self._decomposition
        gaps = pd.Series(decomposition.values[:, 0], decomposition.quantiles, name="raw gap")
        return gaps.copy() if decomposition.several else float(gaps.iloc[0])

    @property
    def detail(self) -> "DecompositionDetail":
        """Each regressor's share in composition and structure, under ``method="rif"``."""
        if self._decomposition.method != "rif":
            raise OptionError(
                "The conditional method does not split the gap by regressor. For that, use "
                'decompose(..., method="rif").'
            )
        return DecompositionDetail(self._model, self._decomposition)

    def _tables(self, alpha: float) -> list[Table]:
        raw_gap = self._decomposition.sums({"raw gap": [0]})
        title = "The gap between the groups' sample quantiles"
        return [*super()._tables(alpha), self._coefficient_table(raw_gap, alpha, title)]

    def plot(
        self, *, alpha: float = 0.05, uniform: bool = False, ax: Any = None, caveats: bool = True
    ) -> "Figure":
        """Plot the gap and its parts across the quantiles, and mark the raw gap.

        Parameters
        ----------
        alpha, uniform
            The bands, as in `conf_int`. The two errors of reweighting have none.
        ax : Axes, optional
            Where to draw.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure
        """
        decomposition = self._decomposition
        tidy = self.tidy(alpha, uniform)
        figure, (panel,) = style.panels(1, ax)
        entries = {}
        for j, (term, rows) in enumerate(tidy.groupby("term", sort=False)):
            entries[term.capitalize()], band = plots.banded(panel, rows, j)
            if term not in ("gap", "composition", "structure"):
                band.remove()
        raw_gap = decomposition.values[:, 0]
        (entries["Raw gap"],) = panel.plot(decomposition.quantiles, raw_gap, "kx", markersize=5)
        panel.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
        groups = f"{decomposition.group(1)} less {decomposition.group(0)}"
        panel.set_title(style.label(f"{groups}, with {self._band(alpha, uniform)}s", 60))
        panel.set_ylabel(style.label(f"Gap in {decomposition.design.outcome}"))
        style.legend([panel], entries, ax is None)
        return self._with_caveats(figure, caveats, ax)


class DecompositionDetail(_Common):
    """Each regressor's share in a gap, from ``res.detail``.

    The rows of `params` are named like ``composition: educ`` and ``structure: educ``. All the
    columns of a category or a spline make one row. With the two errors of reweighting, if there
    are any, the rows add up to the gap.
    """

    @cached_property
    def _estimates(self) -> Estimates:
        decomposition = self._decomposition
        variables = [
            ":".join(factor.name for factor in factors) or "Intercept"
            for factors in decomposition.design.columns
        ]
        entries: dict[str, list[int]] = {}
        for part, places in decomposition.places.items():
            for variable, place in zip(variables, places, strict=True):
                name = f"{part}: {variable}" if part in ("composition", "structure") else part
                entries.setdefault(name, []).append(place)
        # The constant has the same mean in both groups.
        del entries["composition: Intercept"]
        return decomposition.sums(entries)

    @cached_property
    def _diagnostics(self) -> list[Diagnostic]:
        note = Diagnostic.note(
            "decompose-detail",
            "A category's dummies are summed into one row. The structure rows, though not their "
            "sum, change with each category's omitted level and with each regressor's zero. The "
            "composition rows do not.",
        )
        return [*super()._diagnostics, note]

    def plot(
        self,
        part: str = "composition",
        *,
        alpha: float = 0.05,
        uniform: bool = False,
        ax: Any = None,
        caveats: bool = True,
    ) -> "Figure":
        """Plot each regressor's share in one part of the gap.

        Parameters
        ----------
        part : {"composition", "structure"}
            The part to plot.
        alpha, uniform
            The bands, as in `conf_int`.
        ax : Axes or array of Axes, optional
            Where to draw: with a list of quantiles, one a regressor.
        caveats : bool
            Print the caveats under the figure. Use False for a clean figure in a paper.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("part", part, ("composition", "structure"))
        tidy = self.tidy(alpha, uniform)
        tidy = tidy[tidy["term"].str.startswith(part)].reset_index(drop=True)
        if self._several_quantiles:
            figure = plots.quantile_process(tidy, None, None, self._band(alpha, uniform), ax)
        else:
            outcome = self._decomposition.design.outcome
            caption = f"Share in the gap at the {tidy['q'][0]:g} quantile of {outcome}"
            interval = f"{100 - 100 * alpha:g}% confidence interval"
            figure = plots.coefficients(tidy, None, None, caption, interval, ax)
        return self._with_caveats(figure, caveats, ax)
