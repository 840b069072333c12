"""The checks behind the caveats of `did`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from panelformula._typing import Bools, Floats
from panelformula.base.diagnostics import MATERIAL, RARE, Diagnostic, Remedy
from panelformula.data.accounting import describe_failures
from panelformula.models.did.counterfactuals import MASS_POINT
from panelformula.models.did.fit import FEW_CLUSTERS, DidFit, spelt
from panelformula.report.numbers import brief, counted, listed

# The share of the treated that may lie beyond the controls before it matters.
_MOST_OUTSIDE = 0.05
# So large a share spoils the mean effect, even if having few controls explains it.
_MUCH_OUTSIDE = 0.15
# A quantile with fewer observations beyond it is an extreme, and far from normal.
_FEW_BEYOND = 5
# The least share that shows in two decimals.
_VISIBLE_SHARE = 0.005
# In standard errors. At half of one the check of rounding fires on a third of sound fits with 200
# units, which cover no worse than the rest (tests/replication/did_coverage.py).
_LARGE_GAP = 1.0
# Without this share of ties, a gap in the copula method's mean comes from the extremes of a small
# cohort, and leaves the quantiles' coverage as it is.
_MANY_TIED = 0.1
# Two steps of the grid of quantile regressions. Narrower ties are lost in its own coarseness.
_WIDE_TIES = 0.02


def diagnose(fit: DidFit, level: str) -> list[Diagnostic]:
    """Return the checks of one level's effects, and then those of the whole fit."""
    checks = _Checks(fit, level)
    return [
        *checks.clusters(),
        *checks.thin_tails(),
        *checks.support(),
        *checks.covariate_overlap(),
        *checks.rounding(),
        *checks.ties(),
        *_mass_points(fit),
        *_pretrends(fit),
        *_failed_draws(fit),
        *_notes(fit),
    ]


class _Checks:
    """Checks that are made of each effect at one level, and report those that fail."""

    def __init__(self, fit: DidFit, level: str) -> None:
        places = [j for j in fit.places(level) if fit.effects.pools[j].cells]
        self.study = fit.study
        self.is_overall = level == "overall"
        self.terms = np.array([fit.name(fit.effects.pools[j]) for j in places], dtype=object)
        self.profiles = fit.profiles.loc[places]
        self.quantiles = fit.effects.quantiles
        self.mean_effects = fit.values[-1, places]
        self.mean_errors = fit.errors[-1, places]
        self.subject = "the overall effect" if self.is_overall else "{terms}"
        self.pooling: tuple[Remedy, ...] = (
            () if self.is_overall else (Remedy("rely on the overall effect"),)
        )

    def _diagnostic(self, code: str, check: str, fails: Any, **fields: Any) -> Diagnostic:
        terms = tuple(self.terms[np.asarray(fails)])
        return Diagnostic(code, check, passed=not terms, terms=terms, **fields)

    def clusters(self) -> Iterator[Diagnostic]:
        """Check that the treated and the controls each have enough clusters."""
        remedies = [*self.pooling] or [
            Remedy("add treated units"),
            Remedy("treat the result as rough"),
        ]
        if self.study.sample.units is None and self.study.cluster and self.is_overall:
            advice = "cluster by a column of row numbers if the observations share no shocks"
            remedies.insert(1, Remedy(advice))
        yield self._diagnostic(
            "did-few-treated",
            "enough treated clusters",
            remedies=tuple(remedies),
            **self._few_clusters("treated", "treated_clusters", "effective_treated"),
        )
        remedies = [Remedy("use subset= to leave out the last periods, if few are untreated then")]
        if self.study.control == "never" and len(self.study.cohorts) > 1:
            remedies.insert(0, Remedy('add the later cohorts with control="not-yet"'))
        yield self._diagnostic(
            "did-few-controls",
            "enough control clusters",
            remedies=tuple(remedies),
            **self._few_clusters("control", "control_clusters", "effective_controls"),
        )

    def _few_clusters(self, group: str, actual: str, effective: str) -> dict[str, Any]:
        counts = self.profiles[effective].round()
        fails = counts < FEW_CLUSTERS
        fewest = "{statistic:.0f}" if self.is_overall else "as few as {statistic:.0f}"
        if counts.min() < self.profiles[actual].round().min():
            fewest += ", allowing for their unequal weights"
        message = (
            f"Fewer than {FEW_CLUSTERS} {group} clusters lie behind {self.subject} ({fewest}), so "
            "the standard errors are unreliable."
        )
        if self.profiles[actual].min() == 1:
            message += " With a single cluster there is no standard error at all."
        return {"fails": fails, "statistic": counts.min(), "message": message}

    def thin_tails(self) -> Iterator[Diagnostic]:
        """Check that enough treated observations lie beyond each quantile."""
        tails = np.minimum(self.quantiles, 1 - self.quantiles)
        beyond = np.outer(tails, self.profiles["n_observations"]).round(6)
        is_thin = beyond < _FEW_BEYOND
        remedies = self.pooling
        if self.profiles["n_observations"].min() >= 2 * _FEW_BEYOND:
            remedies = (Remedy("choose quantiles nearer the median"), *remedies)
        yield self._diagnostic(
            "thin-tail",
            "enough treated observations beyond the quantile",
            is_thin.any(axis=0),
            quantiles=tuple(self.quantiles[is_thin.any(axis=1)].tolist()),
            statistic=beyond.min(),
            message=f"At q = {{quantiles}}, fewer than {_FEW_BEYOND} treated observations lie "
            f"beyond the quantile for {self.subject}, so the estimate rests on a few extreme "
            "outcomes and its confidence interval is unreliable.",
            remedies=remedies,
        )

    def _beyond_chance(self, shares: pd.Series) -> Bools:
        """Say where more of the treated lie past the controls' extremes than chance would put.

        If both have one distribution, the number of m treated outside the range of n controls is
        beta-binomial with parameters m, 2 and n - 1.
        """
        if not any(shares > _MOST_OUTSIDE):
            return np.zeros(len(shares), dtype=bool)
        from scipy.stats import betabinom

        n_treated = self.profiles["n_units"].fillna(self.profiles["n_observations"])
        n_others = np.maximum(self.profiles["n_controls"] - 1, 1)
        chances = betabinom.sf((shares * n_treated).round() - 1, n_treated, 2, n_others)
        return np.asarray((shares > _MOST_OUTSIDE) & (chances < RARE))

    def support(self) -> Iterator[Diagnostic]:
        """Check that the controls' outcomes span the treated's, as changes in changes needs.

        With few controls some treated lie outside by chance. That is only a note, unless they are
        many or reach a quantile that was asked for.
        """
        if "share_below" not in self.profiles:
            return
        below = self.profiles["share_below"]
        above = self.profiles["share_above"]
        outside = below + above
        is_large = (outside > _MOST_OUTSIDE).to_numpy()
        reaches = (self.quantiles[0] < below) | (self.quantiles[-1] > 1 - above)
        is_grave = (reaches | (outside > _MUCH_OUTSIDE)).to_numpy()
        fails = is_large & (is_grave | self._beyond_chance(outside))
        shown = fails if fails.any() else is_large
        message = self._describe_support(below[shown], above[shown]) if shown.any() else ""
        remedies = [Remedy("report only the other quantiles")]
        if not self.study.covariates:
            remedies.append(Remedy('use method="qdid", which needs no overlap'))
        yield self._diagnostic(
            "did-support",
            "the controls' outcomes span the treated's",
            fails,
            statistic=outside.max(),
            message=message,
            remedies=tuple(remedies),
        )
        if self.is_overall and is_large.any() and not fails.any():
            yield Diagnostic.note("did-support", f"{message} With few controls that may be chance.")

    def _describe_support(self, below: pd.Series, above: pd.Series) -> str:
        ranges = []
        if below.max() >= _VISIBLE_SHARE:
            ranges.append(f"below {below.max():.2f}")
        if above.max() >= _VISIBLE_SHARE:
            ranges.append(f"above {1 - above.max():.2f}")
        share = f"{(below + above).max():.0%}"
        if len(below) > 1:
            share = f"up to {share}"
        return (
            f"In the base period, {share} of the treated behind {self.subject} have outcomes "
            f"outside the range of their controls. Quantiles {' and '.join(ranges)} are therefore "
            "not identified, and nor is the mean effect."
        )

    def covariate_overlap(self) -> Iterator[Diagnostic]:
        """Check that the controls' quantile regressions are not extrapolated."""
        if "share_unmatched" not in self.profiles:
            return
        shares = self.profiles["share_unmatched"]
        yield self._diagnostic(
            "did-covariate-overlap",
            "the controls' covariates span the treated's",
            self._beyond_chance(shares),
            statistic=shares.max(),
            message=f"As many as {{statistic:.0%}} of the treated behind {self.subject} have "
            "covariates unlike any control's, so their counterfactuals are extrapolated.",
            remedies=(
                Remedy("use subset= to keep the treated that have similar controls"),
                Remedy("leave out the covariate that sets them apart"),
            ),
        )

    def _in_errors(self, gaps: Any) -> Floats:
        """Express gaps in standard errors of the mean effect, or as 0 where there are none."""
        return np.abs(np.asarray(gaps)) / np.where(self.mean_errors > 0, self.mean_errors, np.inf)

    def rounding(self) -> Iterator[Diagnostic]:
        """Check the effect that is found when the base period is compared with itself."""
        if "rounding_bias" not in self.profiles:
            return
        biases = self._in_errors(self.profiles["rounding_bias"])
        worst = self.profiles["rounding_bias"].iloc[biases.argmax()]
        message = (
            "Changes in changes rounds each treated outcome down to a control's, which can bias "
            f"{self.subject}. Even if no outcome had changed since the period before the "
            f"treatment, it would find a mean effect of {brief(worst)} ({{statistic:.1f}} "
            "standard errors)."
        )
        remedies = (Remedy("call bias_corrected()"), Remedy('use method="qdid"'))
        fields = {"statistic": biases.max(), "remedies": remedies}
        fails = biases > _LARGE_GAP
        check = "no effect is found where nothing changes"
        yield self._diagnostic("did-rounding", check, fails, message=message, **fields)
        if self.is_overall and MATERIAL < biases.max() <= _LARGE_GAP:
            yield Diagnostic.note("did-rounding", message, **fields)

    def ties(self) -> Iterator[Diagnostic]:
        """Check the methods that need a continuous outcome, since they have no rule for ties."""
        if "implied_effect" in self.profiles:
            implied = self.profiles["implied_effect"].to_numpy()
            gaps = self._in_errors(implied - self.mean_effects)
            worst = gaps.argmax()
            yield self._diagnostic(
                "did-copula-ties",
                "ties leave the counterfactual its mean",
                (gaps > _LARGE_GAP) & (self.profiles["share_tied"] > _MANY_TIED),
                statistic=gaps.max(),
                message="Many outcomes are tied, which makes the copula method's quantile effects "
                f"wrong. For {self.subject} they imply a mean effect of {brief(implied[worst])}, "
                f"where difference in differences gives {brief(self.mean_effects[worst])}.",
                remedies=(Remedy('use method="cic" or method="qdid"'),),
            )
        if self.study.covariates:
            yield self._diagnostic(
                "did-covariate-ties",
                "a continuous outcome",
                self.profiles["tie_width"] > _WIDE_TIES,
                statistic=self.profiles["tie_width"].max(),
                message=f"Many of the outcomes behind {self.subject} are tied. With covariates, "
                "changes in changes needs a continuous outcome, and is biased without one.",
                remedies=(Remedy("leave out the covariates, and fit each kind of unit apart"),),
            )


def _mass_points(fit: DidFit) -> Iterator[Diagnostic]:
    r"""Check that neither of the overall effect's two quantiles sits on a mass point.

    One matters if it holds a larger share of the treated or of the untreated outcomes than the
    standard error of a rank, :math:`\sqrt{q (1 - q) / n}`, since most draws then land on it.
    """
    quantiles = fit.effects.quantiles
    sample = fit.study.sample
    is_treated = sample.calendar[sample.periods] >= np.append(sample.starts, np.inf)[sample.cohorts]
    shares = np.zeros(len(quantiles))
    for group, values in zip((is_treated, ~is_treated), fit.overall_quantiles, strict=True):
        outcomes = np.sort(sample.outcome[group])
        counts = outcomes.searchsorted(values, side="right") - outcomes.searchsorted(values)
        shares = np.maximum(shares, np.where(counts >= MASS_POINT, counts / len(outcomes), 0))
    rank_errors = np.sqrt(quantiles * (1 - quantiles) / fit.profiles["n_observations"][0])
    is_massed = (shares > rank_errors) | (fit.errors[:-1, 0] == 0)
    yield Diagnostic(
        "heaped-outcome",
        "no mass point at the quantile",
        passed=not is_massed.any(),
        quantiles=tuple(quantiles[is_massed].tolist()),
        statistic=shares.max(),
        message="At q = {quantiles} the quantile falls on a value that many observations share (up "
        "to {statistic:.1%} of them). The estimate then moves in jumps, and its bootstrap standard "
        "error is unreliable.",
        remedies=(Remedy("choose other quantiles"), Remedy("rely on the mean effect")),
    )


def _pretrends(fit: DidFit) -> Iterator[Diagnostic]:
    test = fit.pretrends
    if test is None or np.isnan(test.pvalue):
        return
    remedies = [Remedy("choose controls more like the treated with subset=")]
    if not fit.study.covariates:
        remedies.append(Remedy('add covariates that explain the trends, with method="cic"'))
    yield Diagnostic(
        "did-pretrends",
        "no effect before the treatment",
        passed=test.pvalue > RARE,
        statistic=test.statistic,
        p_value=test.pvalue,
        message="The method finds effects before the treatment began (the largest is "
        "{statistic:.1f} standard errors), so its assumptions fail or the treatment was "
        "anticipated. plot_event_study() shows when.",
        remedies=(*remedies, Remedy("date the cohorts from when the treatment was announced")),
    )


def _failed_draws(fit: DidFit) -> Iterator[Diagnostic]:
    if fit.failed:
        message = describe_failures(fit.failed, len(fit.draws))
        yield Diagnostic("failed-draws", "bootstrap draws succeeded", passed=False, message=message)


def _notes(fit: DidFit) -> Iterator[Diagnostic]:
    study = fit.study
    for reason in dict.fromkeys(study.left_out.values()):
        cells = [
            f"cohort {spelt(study.cohorts[cell.cohort])} in {spelt(study.periods[cell.period])}"
            for cell, why in study.left_out.items()
            if why == reason
        ]
        message = f"Left out {counted(len(cells), 'cell')} ({reason}): {listed(cells, 4)}."
        yield Diagnostic.note("did-cells-left-out", message)
    if fit.tie_bounds is not None:
        yield Diagnostic.note(
            "did-tie-bounds",
            "Many outcomes are tied, so their ranks are not known. Without a further assumption "
            'the effect is only known to lie between those of ties="top" and ties="bottom".',
        )
    if study.cluster is None:
        yield Diagnostic.note(
            "did-independent-rows",
            "The standard errors take the observations to be independent. If the treatment was "
            'assigned to whole groups, such as states, pass cluster="state" to fit().',
        )
