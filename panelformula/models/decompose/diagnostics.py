"""The reasons to doubt a decomposition.

tests/replication/decompositions.py counts how often each is raised on sound designs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from panelformula._typing import Floats
from panelformula.base.diagnostics import MATERIAL, RARE, Diagnostic, Remedy
from panelformula.inference.estimates import Estimates
from panelformula.inference.hypotheses import p_values, t_values
from panelformula.models.decompose.groups import Group, log_odds
from panelformula.smoothing.scale import effective_size

# Odds of 99 to 1, a propensity of 0.99.
_LONG_ODDS = np.log(99)
# A regressor this share of its range beyond its last value is no longer in the sample's own tail.
_BEYOND_RANGE = 0.25
# The share of a group that may lack a counterpart: enough to move a decile by half its tail.
_UNMATCHED_SHARE = 0.05
# With fewer observations beyond it, a sample quantile is far from normal.
_FEWEST_BEYOND = 5
# Under this, a standard error is itself off by a quarter: 1 / sqrt(2 * 9).
_FEWEST_CLUSTERS = 10
# A heap matters once it is this share of the group, and this many standard errors of the share
# below the quantile, sqrt(q (1 - q) / n). Then most bootstrap draws have the same quantile.
_HEAP_SHARE = 0.01
_HEAP_ERRORS = 2.5
# Fewer observations than this may be tied, or lack a counterpart, by chance.
_HANDFUL = 10


def check_sample(groups: Sequence[Group], quantiles: Floats) -> Iterator[Diagnostic]:
    """Check that each group has enough clusters, and a density at each quantile."""
    n_clusters = min(effective_size(0, group.cluster_weights) for group in groups)
    yield Diagnostic(
        "few-clusters",
        "each group has enough clusters",
        passed=n_clusters > _FEWEST_CLUSTERS - 0.5,
        message="One group rests on the equivalent of {statistic:.0f} equally weighted clusters. "
        "That is too few for the bootstrap, whose confidence intervals can be too narrow.",
        remedies=(Remedy("use data with more clusters, or with more even weights"),),
        statistic=n_clusters,
    )
    sizes = np.array([effective_size(len(group.y), group.weights) for group in groups])
    raw_quantiles = np.array([group.quantiles(quantiles) for group in groups])
    for q, centres in zip(quantiles.tolist(), raw_quantiles.T, strict=True):
        n_beyond = sizes.min() * min(q, 1 - q)
        yield Diagnostic(
            "thin-tail",
            "each group has observations beyond the quantile",
            passed=round(n_beyond, 6) >= _FEWEST_BEYOND,
            message="At q = {quantiles} one group has as few as {statistic:.1f} observations "
            "beyond the quantile, so the confidence intervals are unreliable.",
            remedies=(Remedy("use quantiles nearer the median"),),
            quantiles=(q,),
            statistic=n_beyond,
            worst=min,
        )
        shares = np.array(list(map(_heap_share, groups, centres)))
        harmless = np.maximum(_HEAP_SHARE, _HEAP_ERRORS * np.sqrt(q * (1 - q) / sizes))
        yield Diagnostic(
            "heaped-outcome",
            "outcome is not heaped at the quantile",
            passed=bool(np.all(shares < harmless)),
            message="At q = {quantiles} the outcome is heaped: up to {statistic:.1%} of a group "
            "has that one value. The method needs a density there, so its estimates and standard "
            "errors are unreliable.",
            remedies=(
                Remedy("use quantiles away from the heap"),
                Remedy("if it comes from rounding, add uniform noise as wide as the rounding"),
            ),
            quantiles=(q,),
            statistic=shares.max(),
        )


def _heap_share(group: Group, value: float) -> float:
    """Return the share of a group whose outcome is `value`, or zero if only a handful have it."""
    heap = group.y == value
    return float(np.average(heap, weights=group.weights)) if heap.sum() >= _HANDFUL else 0.0


def check_overlap(reference: Group, other: Group, reweight: bool) -> Iterator[Diagnostic]:
    """Check that the `reference` group has observations like those of the `other` one.

    An observation has no counterpart if a regressor lies well outside its range in the reference
    group, or if its odds pass all of that group's and are 99 times the odds of the whole sample.
    """
    from scipy.special import expit

    remedies = (
        Remedy("keep the range that both groups share with subset="),
        Remedy("let the more varied group set the coefficients with reference="),
    )
    reference_odds, other_odds = log_odds(reference, other)
    overall_odds = np.log(other.weights.sum() / reference.weights.sum())
    unmatched = other_odds > max(reference_odds.max(), overall_odds + _LONG_ODDS)
    for known, wanted in zip(reference.x, other.x, strict=True):
        margin = _BEYOND_RANGE * np.ptp(known)
        unmatched |= (wanted < known.min() - margin) | (wanted > known.max() + margin)
    share = float(np.average(unmatched, weights=other.weights))
    yield Diagnostic(
        "decompose-no-overlap",
        "the groups' regressors overlap",
        passed=share < _UNMATCHED_SHARE or unmatched.sum() < _HANDFUL,
        message="{statistic:.0%} of one group has regressors unlike any in the reference group. "
        "For them the split into composition and structure is an extrapolation.",
        remedies=remedies,
        statistic=share,
    )
    if reweight:
        longest_odds = max(reference_odds.max(), other_odds.max())
        yield Diagnostic(
            "decompose-propensity",
            "propensities are under 0.99",
            passed=longest_odds <= _LONG_ODDS,
            message="The propensity to be outside the reference group passes 0.99: it reaches "
            "{statistic:.4f}. The reweighted group has few observations with such regressors, or "
            "gives them huge weights.",
            remedies=remedies,
            statistic=float(expit(longest_odds)),
        )


def check_fit(estimates: Estimates, raw_gap_too: bool) -> Iterator[Diagnostic]:
    """Test the differences that a well specified model leaves at zero.

    `estimates` holds the gap, its parts and the raw gap. A difference has to be significant at
    all the quantiles' joint level, and over half a standard error of the estimate that it spoils.
    """
    terms = np.array(estimates.terms)
    remedies = (Remedy("add squares, logarithms or interactions of the regressors"),)
    if raw_gap_too:
        misfit = Diagnostic(
            "decompose-misfit",
            "fitted gap agrees with the raw gap",
            passed=False,
            message="At q = {quantiles} the fitted gap misses the raw gap by up to "
            "{statistic:.1f} of the raw gap's standard errors, so the quantile regressions do not "
            "describe the groups well.",
            remedies=remedies,
        )
        contrast = (terms == "gap").astype(float) - (terms == "raw gap")
        yield from _test_zero(misfit, estimates, contrast, "raw gap")
    if "reweighting error" in terms:
        imbalance = Diagnostic(
            "decompose-reweighting-error",
            "reweighting balances the regressors",
            passed=False,
            message="At q = {quantiles} the reweighting error is clearly not zero, and is up to "
            "{statistic:.1f} of the composition's standard errors. The logit has not given the "
            "reference group the other group's regressors.",
            remedies=remedies,
        )
        contrast = (terms == "reweighting error").astype(float)
        yield from _test_zero(imbalance, estimates, contrast, "composition")


def _test_zero(
    check: Diagnostic, estimates: Estimates, contrast: Floats, yardstick: str
) -> Iterator[Diagnostic]:
    """Yield a check's outcome at each quantile, sized in the standard errors of `yardstick`."""
    difference = estimates.combine(["difference"], contrast[None])
    errors = estimates.errors[:, estimates.terms.index(yardstick)]
    sizes = np.abs(t_values(difference.values[:, 0], errors)).tolist()
    # So far into the tail of t, the noise from a limited number of draws matters.
    assert estimates.draws is not None
    df = min(estimates.joint_df, len(estimates.draws) - 1)
    levels = p_values(difference.tvalues[:, 0], df).tolist()
    for q, size, p_value in zip(estimates.labels, sizes, levels, strict=True):
        fails = p_value < RARE / len(sizes) and size > MATERIAL
        yield replace(check, passed=not fails, quantiles=(q,), statistic=size, p_value=p_value)
