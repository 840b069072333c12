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
from panelformula.report.numbers import counted, listed

# The share of the treated that may lie beyond the controls before it matters.
_MOST_OUTSIDE = 0.05
# A quantile with fewer observations beyond it is an extreme, and far from normal.
_FEW_BEYOND = 5


def diagnose(fit: DidFit, level: str) -> list[Diagnostic]:
    """Return the checks of one level's effects, and then those of the whole fit."""
    checks = _Checks(fit, level)
    return [
        *checks.clusters(),
        *checks.thin_tails(),
        *checks.support(),
        *checks.covariate_overlap(),
        *checks.rounding(),
        *checks.copula_ties(),
        *_mass_points(fit),
        *_pretrends(fit),
        *_failed_draws(fit),
        *_notes(fit),
    ]


class _Checks:
    """Checks that are made of each effect at one level, and report those that fail."""

    def __init__(self, fit: DidFit, level: str) -> None:
        places = [j for j in fit.places(level) if fit.effects.pools[j].cells]
        self.is_overall = level == "overall"
        self.terms = np.array([fit.name(fit.effects.pools[j]) for j in places], dtype=object)
        self.profiles = fit.profiles.loc[places]
        self.quantiles = fit.effects.quantiles
        self.mean_effects = fit.values[-1, places]
        self.mean_errors = fit.errors[-1, places]
        self.has_covariates = bool(fit.study.covariates)
        self.subject = "the overall effect" if self.is_overall else "{terms}"
        self.pooling = () if self.is_overall else (Remedy("rely on the overall effect"),)
        self.more_controls = ()
        if fit.study.control == "never" and len(fit.study.cohorts) > 1:
            self.more_controls = (Remedy('add the later cohorts with control="not-yet"'),)

    def _diagnostic(self, code: str, check: str, fails: Any, **fields: Any) -> Diagnostic:
        fails = np.asarray(fails)
        terms = tuple(self.terms[fails])
        return Diagnostic(code, check, passed=not fails.any(), terms=terms, **fields)

    def clusters(self) -> Iterator[Diagnostic]:
        """Check that the treated and the controls each have enough clusters."""
        counts = self.profiles["treated_clusters"]
        effective = self.profiles["effective_clusters"].round()
        fails = effective < FEW_CLUSTERS
        allowing = (
            ", allowing for their unequal weights" if any(effective[fails] < counts[fails]) else ""
        )
        lone = " With only one there is no standard error at all."
        yield self._diagnostic(
            "did-few-treated",
            "enough treated clusters",
            fails,
            statistic=effective.min(),
            message=f"Fewer than {FEW_CLUSTERS} treated clusters lie behind {self.subject} (as few "
            f"as {{statistic:.0f}}{allowing}), so the confidence intervals are likely to be too "
            f"narrow.{lone if counts.min() == 1 else ''}",
            remedies=self.pooling or (Remedy("add treated units, or report no intervals"),),
        )
        counts = self.profiles["control_clusters"].round()
        yield self._diagnostic(
            "did-few-controls",
            "enough control clusters",
            counts < FEW_CLUSTERS,
            statistic=counts.min(),
            message=f"The typical comparison behind {self.subject} has fewer than {FEW_CLUSTERS} "
            "control clusters (as few as {statistic:.0f}), so the confidence intervals are likely "
            f"to be too narrow.{lone if counts.min() == 1 else ''}",
            remedies=(
                *self.more_controls,
                Remedy("use subset= to leave out the last periods, if few are untreated by then"),
            ),
        )

    def thin_tails(self) -> Iterator[Diagnostic]:
        """Check that enough treated observations lie beyond each quantile."""
        tails = np.minimum(self.quantiles, 1 - self.quantiles)
        beyond = np.outer(tails, self.profiles["n_observations"]).round(6)
        is_thin = beyond < _FEW_BEYOND
        yield self._diagnostic(
            "did-thin-tail",
            "enough treated observations beyond the quantile",
            is_thin.any(axis=0),
            quantiles=tuple(self.quantiles[is_thin.any(axis=1)].tolist()),
            statistic=beyond.min(),
            message=f"At q = {{quantiles}}, fewer than {_FEW_BEYOND} treated observations lie "
            f"beyond the quantile for {self.subject}, so the estimate rests on a few extreme "
            "outcomes and its confidence interval is unreliable.",
            remedies=(Remedy("choose quantiles nearer the median"), *self.pooling),
        )

    def _beyond_chance(self, shares: pd.Series, n_ends: int) -> Bools:
        """Say where more of the treated lie past the controls' extremes than chance would put.

        If both have one distribution, the number of m treated past k ends of n controls is
        beta-binomial with parameters m, k and n + 1 - k.
        """
        if not any(shares > _MOST_OUTSIDE):
            return np.zeros(len(shares), dtype=bool)
        from scipy.stats import betabinom

        n_treated = self.profiles["n_units"].fillna(self.profiles["n_observations"])
        n_others = np.maximum(self.profiles["n_controls"] + 1 - n_ends, 1)
        chances = betabinom.sf((shares * n_treated).round() - 1, n_treated, n_ends, n_others)
        return np.asarray((shares > _MOST_OUTSIDE) & (chances < RARE))

    def support(self) -> Iterator[Diagnostic]:
        """Check that the controls' outcomes span the treated's, as changes in changes needs.

        With few controls some treated lie outside by chance. That is only a note, unless it reaches
        a quantile that was asked for.
        """
        if "share_below" not in self.profiles:
            return
        below, above = self.profiles["share_below"], self.profiles["share_above"]
        outside = below + above
        is_large = (outside > _MOST_OUTSIDE).to_numpy()
        reaches = (self.quantiles[0] < below) | (self.quantiles[-1] > 1 - above)
        fails = is_large & (reaches.to_numpy() | self._beyond_chance(outside, 2))
        worst = fails if fails.any() else is_large
        ranges = []
        if below[worst].max() > 0:
            ranges.append(f"below {below[worst].max():.2f}")
        if above[worst].max() > 0:
            ranges.append(f"above {1 - above[worst].max():.2f}")
        share = (
            f"{outside[worst].max():.0%}"
            if self.is_overall
            else f"up to {outside[worst].max():.0%}"
        )
        message = (
            f"Before the treatment, {share} of the treated behind {self.subject} have outcomes "
            f"outside the range of their controls. Quantiles {' and '.join(ranges)} are therefore "
            "not identified, and nor is the mean effect."
        )
        remedies = [Remedy("report only the other quantiles")]
        if not self.has_covariates:
            remedies.append(Remedy('use method="qdid", which assumes more and needs no overlap'))
        yield self._diagnostic(
            "did-support",
            "the controls' outcomes span the treated's",
            fails,
            statistic=outside.max(),
            message=message,
            remedies=tuple(remedies),
        )
        if self.is_overall and is_large.any() and not fails.any():
            yield Diagnostic.note(
                "did-support", f"{message} With so few controls, that may be chance."
            )

    def covariate_overlap(self) -> Iterator[Diagnostic]:
        """Check that the controls' quantile regressions are not extrapolated."""
        if "share_unmatched" not in self.profiles:
            return
        shares = self.profiles["share_unmatched"]
        yield self._diagnostic(
            "did-covariate-overlap",
            "the controls' covariates span the treated's",
            self._beyond_chance(shares, 2),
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
        yield self._diagnostic(
            "did-rounding",
            "no effect is found where nothing changes",
            biases > MATERIAL,
            statistic=biases.max(),
            message="Changes in changes replaces each treated outcome by a control's, which biases "
            f"{self.subject} here. Comparing the base period with itself gives a mean effect of "
            f"{worst:.3g} ({{statistic:.1f}} standard errors), where the truth is zero.",
            remedies=(Remedy("call bias_corrected()"), Remedy('use method="qdid"')),
        )

    def copula_ties(self) -> Iterator[Diagnostic]:
        """Check that the counterfactual has the mean that parallel trends give it."""
        if "implied_effect" not in self.profiles:
            return
        implied = self.profiles["implied_effect"].to_numpy()
        gaps = self._in_errors(implied - self.mean_effects)
        worst = gaps.argmax()
        yield self._diagnostic(
            "did-copula-ties",
            "the counterfactual has the right mean",
            gaps > 1,
            statistic=gaps.max(),
            message=f"The copula method's counterfactual for {self.subject} implies a mean effect "
            f"of {implied[worst]:.4g}, where difference in differences gives "
            f"{self.mean_effects[worst]:.4g}. Tied outcomes or very small cohorts cause this, and "
            "make the quantile effects wrong.",
            remedies=(Remedy('use method="cic" or method="qdid"'),),
        )


def _mass_points(fit: DidFit) -> Iterator[Diagnostic]:
    r"""Check that neither of the overall effect's two quantiles sits on a mass point.

    One matters if it holds a larger share of the outcomes than the standard error of a rank,
    :math:`\sqrt{q (1 - q) / n}`, since most draws then land on it.
    """
    quantiles = fit.effects.quantiles
    outcomes = np.sort(fit.study.sample.outcome)
    values = fit.overall_quantiles
    counts = np.max(outcomes.searchsorted(values, "right") - outcomes.searchsorted(values), axis=0)
    shares = counts / len(outcomes)
    rank_errors = np.sqrt(quantiles * (1 - quantiles) / fit.profiles["n_observations"][0])
    is_massed = (counts >= MASS_POINT) & (shares > rank_errors)
    is_massed |= fit.errors[:-1, 0] == 0
    yield Diagnostic(
        "did-mass-point",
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
