"""What ``check_coverage()`` returns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from panelformula._typing import Floats
from panelformula.base.diagnostics import Diagnostic, caveats_among, raise_caveats, summary_lines
from panelformula.inference.resampling import Bootstrap
from panelformula.models.quantreg.coverage.experiment import Experiment
from panelformula.models.quantreg.summary import describe_correction
from panelformula.report.numbers import Number, listed, number
from panelformula.report.record import Table
from panelformula.report.summary import Summary

# The usual standard in the design of studies.
_POWER = 0.8
# A share is called wrong if it is this many Monte Carlo errors from where it should be.
_CLEAR_ERRORS = 3.0


class CoverageCheck:
    """How a fit's confidence intervals and tests behave on its own panel, where the truth is known.

    It comes from ``check_coverage()``, and prints as its summary.
    """

    def __init__(self, experiment: Experiment, draws: Bootstrap) -> None:
        self._experiment = experiment
        self._trials, self._failed = experiment.run(draws)
        raise_caveats(self._diagnostics())

    @property
    def n_sim(self) -> int:
        """The number of simulated panels that could be fitted."""
        return len(self._trials.misses)

    @property
    def caveats(self) -> tuple[str, ...]:
        """Reasons to doubt the check itself. Each was also raised as a warning."""
        return caveats_among(self._diagnostics())

    def tidy(self) -> pd.DataFrame:
        """Return a row for each quantile and term.

        Returns
        -------
        pandas.DataFrame
            ``term``, ``q`` and these columns:

            - ``coverage``: how often the confidence interval held the true value.
            - ``bias_over_se``: the estimate's mean error, over its mean standard error.
            - ``se_over_sd``: the mean standard error, over the estimate's true standard deviation.
            - ``detectable_effect``: the smallest effect, of either sign, that is significant in 80%
              of the panels.
            - ``coverage_error``: the Monte Carlo standard error of ``coverage``.
        """
        experiment = self._experiment
        misses, errors, half_widths, _ = self._trials
        terms = [experiment.fit.terms[j] for j in experiment.known]
        quantiles = experiment.fit.quantiles(experiment.selected)
        coverage = np.mean(np.abs(misses) <= half_widths, axis=0)
        mean_error = errors.mean(axis=0)
        # An effect d is significant if d + miss lies further from zero than the half-width.
        positive = np.quantile(half_widths - misses, _POWER, axis=0)
        negative = np.quantile(half_widths + misses, _POWER, axis=0)
        columns = {
            "coverage": coverage,
            "bias_over_se": misses.mean(axis=0) / mean_error,
            "se_over_sd": mean_error / misses.std(axis=0, ddof=1),
            "detectable_effect": np.maximum(positive, negative),
            "coverage_error": self._monte_carlo_error(coverage),
        }
        labels = {"term": terms * len(quantiles), "q": np.repeat(quantiles, len(terms))}
        return pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})

    @property
    def joint_tests(self) -> pd.DataFrame:
        """How often each joint test that applies rejects a true hypothesis, with a row for each.

        The columns are the number of ``restrictions``, the ``size``, its Monte Carlo
        ``size_error``, and the share of panels in which no test could hold, ``untestable``.
        """
        p_values = self._trials.p_values
        hypotheses = self._experiment.hypotheses
        size = np.mean(p_values < self._experiment.alpha, axis=0)
        columns = {
            "restrictions": [len(matrix) for matrix in hypotheses.values()],
            "size": size,
            "size_error": self._monte_carlo_error(size),
            "untestable": np.isnan(p_values).mean(axis=0),
        }
        return pd.DataFrame(columns, pd.Index(list(hypotheses), name="test"))

    def summary(self) -> Summary:
        """Return the tables, with what they mean and what the simulation assumed."""
        fit = self._experiment.fit
        level = f"{100 - 100 * self._experiment.alpha:g}%"
        facts = [
            ("Formula", fit.source.formula.text),
            ("Estimator", fit.core.estimator.name),
            ("Correction", describe_correction(fit)),
            ("Covariance", fit.core.plan.covariance.describe()),
            ("Simulated", f"{self.n_sim:,} outcomes on your own regressors, gaps and weights"),
        ]
        tables = [self._table_of_intervals(f"The {level} confidence intervals")]
        if self._experiment.hypotheses:
            tables.append(self._table_of_tests())
        notes = [self._verdict(level), *self._assumptions(), *summary_lines(self._diagnostics())]
        return Summary("A check of coverage on this panel", facts, tables, notes)

    def _monte_carlo_error(self, shares: Floats | float) -> Floats:
        """Return a share's standard error. Two more hits and misses keep it above zero."""
        n_draws = self.n_sim + 4
        adjusted = (shares * self.n_sim + 2) / n_draws
        return np.sqrt(adjusted * (1 - adjusted) / n_draws)

    def _table_of_intervals(self, title: str) -> Table:
        rows = []
        for term, block in self.tidy().groupby("term", sort=False):
            for j, row in enumerate(block.itertuples()):
                shares = (row.coverage, row.coverage_error)
                ratios = (row.bias_over_se, row.se_over_sd)
                rows.append(
                    [
                        "" if j else str(term),
                        str(row.q),
                        *(number(share, 3, 1.0) for share in shares),
                        *(number(ratio, 2, 1.0) for ratio in ratios),
                        number(row.detectable_effect, 3),
                    ]
                )
        header = ["", "q", "coverage", "+/-", "bias / se", "se / sd", "detectable"]
        return Table([header], rows, title, labels=2)

    def _table_of_tests(self) -> Table:
        rows = [
            [f"{name}()", Number(n_restrictions), *(number(share, 3, 1.0) for share in shares)]
            for name, n_restrictions, *shares in self.joint_tests.itertuples()
        ]
        header = ["", "restrictions", "rejects", "+/-", "untestable"]
        title = f"Joint tests of true hypotheses, at the {100 * self._experiment.alpha:g}% level"
        return Table([header], rows, title)

    def _verdict(self, level: str) -> str:
        alpha = self._experiment.alpha
        table = self.tidy()
        short = table[
            table["coverage"] < 1 - alpha - _CLEAR_ERRORS * self._monte_carlo_error(alpha)
        ]
        if short.empty:
            return f"No interval covers clearly less than {level}."
        where = listed(f"{row.term} at q = {row.q}" for row in short.itertuples())
        return f"Warning: These intervals cover clearly less than {level}: {where}."

    def _assumptions(self) -> Iterator[str]:
        yield (
            '"+/-" is the Monte Carlo error. "bias / se" should be near 0, and "se / sd", the '
            'standard error over the true spread, near 1. "detectable" is the smallest effect that '
            "this design finds with 80% power."
        )
        *shared, own_shock = self._experiment.shocks
        sharing = "No shock is shared, since the residuals show none."
        if shared:
            sharing = f"Shocks are shared by {', and by '.join(shock.name for shock in shared)}."
        persistence = ""
        if self._experiment.fit.design.unit:
            persistence = f" A unit's errors have the autocorrelation {own_shock.correlation:z.2f}."
        yield (
            "The outcomes come from a model that was fitted to your data, in which "
            f"{self._experiment.outcomes.assumption}.{persistence} {sharing}"
        )
        yield (
            "So this check shows failures that come from the design, such as too few periods or "
            "clusters. It cannot show that the model is wrong, as it is with an omitted variable."
        )

    def _diagnostics(self) -> list[Diagnostic]:
        n_failed = sum(self._failed.values())
        reason = max(self._failed, key=self._failed.__getitem__, default="")
        return [
            Diagnostic(
                "failed-draws",
                "simulated panels could be fitted",
                passed=not n_failed,
                message=f"{n_failed:,} of {n_failed + self.n_sim:,} simulated panels could not be "
                f"fitted and were left out, most often with: {reason}",
            )
        ]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
