"""`Results`: what every fit answers to, written once."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import pandas as pd

from panelformula._options import check_choice, check_flag
from panelformula.base import delta_method
from panelformula.base.diagnostics import Diagnostic, caveats_among, raise_caveats, summary_lines
from panelformula.inference import joint_tests
from panelformula.inference.estimates import Estimates
from panelformula.report.numbers import Number, counted, listed
from panelformula.report.record import Table
from panelformula.report.style import footnote
from panelformula.report.summary import Summary
from panelformula.report.tables import UNCORRECTED_MARK, Column, coefficient_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DIAGNOSTIC_COLUMNS = ["check", "term", "statistic", "p_value", "passed", "advice", "code"]

#: The labelled lines at the head of a summary.
Facts = list[tuple[str, str]]


class Description(NamedTuple):
    """What was fitted and on what, in the few words that a column of `etable` has room for.

    `correctable` says whether the estimator has a bias that ``bias_corrected()`` can remove.
    """

    title: str
    formula: str
    outcome: str
    estimator: str
    standard_errors: str
    n_observations: int
    n_units: int | None = None
    fixed_effects: Sequence[str] = ()
    n_factors: int | None = None
    correctable: bool = False


class Checked:
    """Whatever reports on its own checks: results, and forecasts, which have no estimates."""

    @property
    def _diagnostics(self) -> Sequence[Diagnostic]:
        """Every check and note."""
        return ()

    @property
    def caveats(self) -> tuple[str, ...]:
        """Every reason found to doubt these numbers. Each was also raised as a warning."""
        return caveats_among(self._diagnostics)

    def diagnostics(self, *, notes: bool = False) -> pd.DataFrame:
        """Return the checks that were made of this fit and of its correction.

        A check fails only if its fault is both clear and large enough to matter, so one with a
        small p-value can pass.

        Parameters
        ----------
        notes : bool
            Add a row for each of the summary's notes, with "note" as its ``check``.

        Returns
        -------
        pandas.DataFrame
            A row for each check: ``check``, ``term``, ``statistic``, ``p_value``, ``passed``,
            ``advice`` and ``code``. A code stays the same across releases, and the manual has an
            entry for each.
        """
        notes = check_flag("notes", notes)
        rows = []
        several = self._several_quantiles
        for diagnostic in [*self._diagnostics, *self._checks_on_request()]:
            if diagnostic.is_note and not notes:
                continue
            check = diagnostic.check or "note"
            if several and diagnostic.quantiles:
                check += f" at q = {listed(diagnostic.quantiles)}"
            advice = diagnostic.text if diagnostic.is_note or not diagnostic.passed else ""
            outcome = (diagnostic.statistic, diagnostic.p_value, diagnostic.passed)
            rows.append((check, listed(diagnostic.terms), *outcome, advice, diagnostic.code))
        return pd.DataFrame(rows, columns=_DIAGNOSTIC_COLUMNS).astype({"passed": bool})

    def _checks_on_request(self) -> Sequence[Diagnostic]:
        """Return checks that are never caveats, and so are made only for `diagnostics`."""
        return ()

    @property
    def _several_quantiles(self) -> bool:
        """Whether a diagnostic has to say which quantile it is about."""
        return True

    def _announced(self, earlier: "Checked | None" = None) -> Self:
        """Raise the caveats as warnings, but not those that `earlier` results have raised."""
        raise_caveats(self._diagnostics, earlier._diagnostics if earlier is not None else ())
        return self

    def _with_caveats(
        self, figure: "Figure", caveats: bool, ax: Any, more: Sequence[Diagnostic] = ()
    ) -> "Figure":
        """Write the caveats under a plot, unless the user asked for a clean figure."""
        if not check_flag("caveats", caveats):
            return figure
        return footnote(figure, (*self.caveats, *caveats_among(more)), ax is None)


class Results(Checked, ABC):
    """Estimates, the checks behind them, and the facts about the sample.

    A family supplies `_estimates` and `_description`, and `_diagnostics` if it checks anything.
    One that has a bias to remove overrides `bias_corrected` and `correction`. Every member is
    read-only, and returns a new object.
    """

    #: Whether ``bias_corrected()`` was called, and found nothing to do.
    _needed_no_correction = False

    @property
    @abstractmethod
    def _estimates(self) -> Estimates:
        """The values and their sampling error."""

    @property
    @abstractmethod
    def _description(self) -> Description:
        """What was fitted."""

    @property
    def params(self) -> Any:
        """The estimates: a Series by term, or with several quantiles a column for each."""
        estimates = self._estimates
        return estimates.labelled(estimates.values)

    @property
    def bse(self) -> Any:
        """The standard errors, laid out as `params`."""
        estimates = self._estimates
        return estimates.labelled(estimates.errors)

    @property
    def tvalues(self) -> Any:
        """The estimates over their standard errors, laid out as `params`."""
        estimates = self._estimates
        return estimates.labelled(estimates.tvalues)

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values of the hypotheses that each estimate is zero."""
        estimates = self._estimates
        return estimates.labelled(estimates.pvalues)

    @property
    def nobs(self) -> Any:
        """The number of observations used."""
        return self._description.n_observations

    @property
    def correction(self) -> str | None:
        """The bias correction in these results, if any."""
        return None

    def bias_corrected(self, method: str = "auto") -> Self:
        """Return equal results, since these estimates have no bias that calls for a correction.

        Parameters
        ----------
        method : {"auto"}
            There is nothing to choose.
        """
        check_choice("These results need no correction, so method", method, ("auto",))
        same = copy.copy(self)
        same._needed_no_correction = True
        return same

    def cov_params(self) -> pd.DataFrame:
        """Return the estimates' covariance. With several quantiles, by quantile and term."""
        estimates = self._estimates
        return pd.DataFrame(estimates.cov, estimates.index(), estimates.index(), copy=True)

    def conf_int(
        self, alpha: float = 0.05, uniform: bool = False, *, method: str = "t"
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        uniform : bool
            Widen each term's intervals so that they hold at all the quantiles together.
        method : {"t", "percentile"}
            From the standard errors, or from the quantiles of a bootstrap's draws.

        Returns
        -------
        pandas.DataFrame
            The limits in columns 0 and 1, indexed by term, or by quantile and term.
        """
        estimates = self._estimates
        bounds = estimates.bounds(estimates.levels(alpha, uniform), method)
        return pd.DataFrame(bounds.reshape(2, -1).T, estimates.index())

    def tidy(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Return a row for each estimate, with its standard error, test and confidence interval.

        Parameters
        ----------
        alpha, uniform
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            ``term``, ``q`` if there are quantiles, ``estimate``, ``std_error``, ``statistic``,
            ``p_value``, ``conf_low``, ``conf_high``, and whether the estimate was ``corrected``.
        """
        return self._estimates.table(alpha, uniform)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of estimates, with how they were made and what to beware of.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Summary
        """
        return self._summary_of(self._tables(alpha))

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            Equations such as ``"union = married"``, a matrix R for ``R b = 0``, or ``(R, r)``. With
            a list of quantiles each is tested at every quantile, unless R has a column for each row
            of ``cov_params()``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return joint_tests.t_test(self._estimates, r_matrix)

    def wald_test(self, r_matrix: Any, use_f: bool = True, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly, and with a list of quantiles at all of them together.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            As in `t_test`.
        use_f : bool
            Give the F form of the statistic, or else the chi-square form.
        scalar : bool
            Give the statistic as a number, or else as statsmodels' 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return joint_tests.wald_test(self._estimates, r_matrix, use_f, scalar)

    def f_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses jointly: `wald_test` in its F form."""
        return self.wald_test(r_matrix)

    def delta_method(
        self, expression: Any, alpha: float = 0.05, *, method: str = "t"
    ) -> pd.DataFrame:
        """Estimate functions of the coefficients, with standard errors.

        Parameters
        ----------
        expression : str, function, or a list or dict of them
            Terms and numbers with ``+ - * / **``, ``exp``, ``expm1``, ``log``, ``log1p``, ``sqrt``
            and ``abs``; it is worked out at each quantile. A function is given ``params``, so it
            can span quantiles, and returns a number or several. A dict's keys name the rows.
        alpha : float
            One minus the confidence level.
        method : {"t", "percentile"}
            Take the intervals from the standard errors, or from the function's values at a
            bootstrap's draws.

        Returns
        -------
        pandas.DataFrame
            The columns of ``tidy()``, with ``q`` NaN in a row that spans quantiles.
            ``.attrs["caveats"]`` holds the fit's caveats and its own.

        Notes
        -----
        The variance is ``g' V g``, for the gradient g and ``V = cov_params()``. That needs the
        function to be nearly linear over the coefficients' confidence region. A denominator within
        four standard errors of zero, or a similar bend, draws a caveat.

        A term is read before a function: if ``log(x)`` is a term, it means that coefficient.

        References
        ----------
        Wooldridge, J. M. (2010). *Econometric Analysis of Cross Section and Panel Data*. MIT Press.

        Examples
        --------
        >>> import panelformula as pfm
        >>> wages = pfm.datasets.load("wagepan")
        >>> result = pfm.quantreg("lwage ~ exper + expersq | nr", wages).fit([0.25, 0.75])
        >>> result[0.25].delta_method("-exper / (2 * expersq)")["estimate"].round().tolist()
        [11.0]
        >>> gap = result.delta_method(lambda b: b.loc["exper", 0.75] - b.loc["exper", 0.25])
        >>> gap["estimate"].round(2).tolist()
        [-0.07]
        """
        parts = list(delta_method.derive(self._estimates, expression, alpha, method))
        return delta_method.gather(parts, self.caveats)

    @property
    def _several_quantiles(self) -> bool:
        return len(self._estimates.values) > 1

    def _facts(self) -> Facts:
        """Return the lines at the head of the summary."""
        description = self._description
        return [
            ("Formula", description.formula),
            ("Estimator", description.estimator),
            ("Sample", counted(description.n_observations, "observation")),
            ("Covariance", description.standard_errors),
        ]

    def _tables(self, alpha: float) -> list[Table]:
        """Return the tables of the summary."""
        return [self._coefficient_table(self._estimates, alpha)]

    def _coefficient_table(self, estimates: Estimates, alpha: float, title: str = "") -> Table:
        tidy = estimates.table(alpha)
        if self.correction:
            tidy.loc[~tidy["corrected"], "term"] += UNCORRECTED_MARK
        within = estimates.axis if len(estimates.values) > 1 else None
        return coefficient_table(tidy, alpha, within=within, title=title)

    def _summary_of(self, tables: list[Table]) -> Summary:
        facts = dict(self._facts())
        if self._needed_no_correction:
            facts["Correction"] = "none needed, since there is no incidental-parameter bias"
        notes = summary_lines(self._diagnostics)
        return Summary(self._description.title, list(facts.items()), tables, notes)

    def _heading(self, label: Any) -> str:
        """Return what `etable` writes under the outcome, above one vector's column."""
        axis = self._estimates.axis
        return self._description.estimator if axis is None else f"{axis} = {label}"

    def _table_columns(self, alpha: float) -> list[Column]:
        """Return a column for each vector of estimates, for `etable`."""
        description = self._description
        diagnostics = self._diagnostics
        facts = {
            "Factors": "" if description.n_factors is None else str(description.n_factors),
            "Estimator": description.estimator,
            "Correction": self.correction or ("none" if description.correctable else ""),
            "Standard errors": description.standard_errors,
            "Observations": Number(f"{description.n_observations:,}"),
            "Units": Number(f"{description.n_units:,}" if description.n_units else ""),
        }
        columns = []
        for vector in self._estimates.vectors():
            rows = vector.table(alpha).set_index("term")
            uncorrected = list(rows.index[~rows["corrected"]]) if self.correction else []
            relevant = [check for check in diagnostics if check.concerns(vector.labels)]
            header = (description.outcome, self._heading(vector.labels[0]))
            caveats = caveats_among(relevant)
            columns.append(
                Column(header, rows, facts, description.fixed_effects, uncorrected, caveats)
            )
        return columns

    def _summed_up(self) -> str:
        """Say in a few words how the estimates were made."""
        method = self._description.estimator
        if self.correction:
            method += f", {self.correction}-corrected"
        return f"{method}; {counted(self._description.n_observations, 'observation')}"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._description.formula}; {self._summed_up()}>"
