"""Every effect of a study with its bootstrap draws, and the test of pre-trends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from panelformula._options import require_at_most
from panelformula._typing import Floats
from panelformula.inference.joint_tests import JointTest
from panelformula.inference.resampling import Bootstrap
from panelformula.models.did.effects import Effects, Method, Pool, band_statistics, find_pools
from panelformula.models.did.profiles import profile_pools
from panelformula.models.did.study import Study

#: Under this many clusters, a standard error is itself off by a quarter: 1 / sqrt(2 * 9).
FEW_CLUSTERS = 10
# The draws of all the effects are kept, and this many take 2 GB.
_MOST_NUMBERS = 250_000_000
# A standard error under this share of the outcomes' size is rounding error, and so is zero.
_ROUNDING = 1e-13


@dataclass(frozen=True, repr=False)
class MaxTest(JointTest):
    """A joint test whose `statistic` is the largest of `df` absolute t statistics."""

    method: str

    @property
    def outcome(self) -> str:
        """The statistic and its p-value, or else why there is none."""
        if np.isnan(self.pvalue):
            return self.method
        return f"max |t| = {self.statistic:.2f}, p = {self.pvalue:.3f} ({self.method})"

    def __repr__(self) -> str:
        return f"{self.hypothesis}: {self.outcome}"


@dataclass(frozen=True)
class DidFit:
    """The effects of all pools, at K quantiles and then on the mean.

    Attributes
    ----------
    values, errors : (K + 1, n_pools) arrays
    draws : (n_draws, K + 1, n_pools) array
        NaN for a pool with one treated or one control cluster, whose variation no draw can show.
    profiles
        A row for each pool, from `profile_pools`.
    failed
        The number of draws that failed, by reason.
    """

    study: Study
    effects: Effects
    bootstrap: Bootstrap
    values: Floats
    errors: Floats
    draws: Floats
    profiles: pd.DataFrame
    failed: dict[str, int]

    def places(self, level: str) -> list[int]:
        """Return the places of one level's pools."""
        return [j for j, pool in enumerate(self.effects.pools) if pool.level == level]

    def name(self, pool: Pool) -> str:
        """Return a pool's term, such as ``event[2]`` or ``cell[2004, 2006]``."""
        if pool.level == "overall":
            return "QTT"
        if pool.level == "event":
            return f"event[{pool.key[0]}]"
        labels = zip((self.study.cohorts, self.study.periods), pool.key, strict=False)
        return f"{pool.level}[{', '.join(spelt(known[code]) for known, code in labels)}]"

    @cached_property
    def overall_quantiles(self) -> Floats:
        """The two quantiles whose gap is the overall effect, (2, K)."""
        return self.effects.overall_quantiles(self.effects.quantiles)

    @cached_property
    def tie_bounds(self) -> Floats | None:
        """The overall effect's lower and upper bounds, (2, K + 1), if ties put them far apart."""
        method = self.effects.method
        has_ranks = method.name == "cic" and not self.study.covariates
        if not has_ranks or not self.profiles["share_tied"][0]:
            return None
        overall = replace(self.effects, pools=self.effects.pools[:1])
        rules = [replace(overall, method=Method("cic", ties)) for ties in ("top", "bottom")]
        lower, upper = (rule.estimate()[0, :, 0] for rule in rules)
        return np.array([lower, upper]) if np.any(upper - lower > self.errors[:, 0]) else None

    @cached_property
    def pretrends(self) -> MaxTest | None:
        r"""The test that no placebo has an effect at any quantile, or None if there are none.

        The statistic is :math:`\max_j |\hat\theta_j| / se_j`. Its p-value is the share of draws
        whose largest standardised deviation is as large, counting the sample as one of them. A cell
        with few clusters has no reliable standard error, and enters through its event time's pool.
        """
        pools = self.effects.pools
        placebos = [
            j for j, pool in enumerate(pools) if pool.cells and pool.cells[0].event_time < 0
        ]
        if not placebos:
            return None
        n_clusters = self.profiles[["effective_clusters", "control_clusters"]].min(axis=1)
        is_thin = (n_clusters.round() < FEW_CLUSTERS).to_numpy()
        cells = [j for j in placebos if pools[j].level == "cell"]
        thin_times = {pools[j].cells[0].event_time for j in cells if is_thin[j]}
        events = [
            j for j in placebos if pools[j].level == "event" and pools[j].key[0] in thin_times
        ]
        tested = [j for j in cells + events if not is_thin[j]]
        values, errors = self.values[:-1, tested], self.errors[:-1, tested]
        varies = errors > 0
        hypothesis = "No effect before the treatment"
        if not varies.any():
            cause = f"each placebo has under {FEW_CLUSTERS} treated or control clusters"
            if tested:
                cause = "the placebos' quantiles are the same in every bootstrap draw"
            return MaxTest(hypothesis, np.nan, 0, np.nan, method=f"no test, since {cause}")
        statistic = float(np.max(np.abs(values[varies]) / errors[varies]))
        maxima = band_statistics(values, self.draws[:, :-1, tested], errors)
        pvalue = (1 + np.count_nonzero(maxima >= statistic)) / (1 + len(maxima))
        method = "bootstrap maximum over the placebo cells"
        if thin_times:
            method += ", with small cohorts pooled by event time"
        return MaxTest(hypothesis, statistic, int(varies.sum()), float(pvalue), method=method)


def spelt(label: object) -> str:
    """Write a period's label, without the midnight of a date."""
    return str(label).removesuffix(" 00:00:00")


def fit_effects(
    study: Study, method: Method, quantiles: Sequence[float], bootstrap: Bootstrap
) -> DidFit:
    """Estimate every pool's effects, and take standard errors from their bootstrap draws."""
    pools = find_pools(study.sample, study.cells)
    require_at_most(
        bootstrap.count * (len(quantiles) + 1) * len(pools),
        _MOST_NUMBERS,
        "bootstrap estimates",
        "Ask for fewer quantiles or draws, or use longer periods so that there are fewer cohorts.",
    )
    effects = Effects(study.sample, method, pools, np.array(quantiles))
    values = effects.estimate()[0]
    profiles = profile_pools(effects)
    draws, failed = bootstrap.run(effects, effects.draws_at_once)
    is_fixed = np.ptp(draws, axis=0) <= _ROUNDING * np.abs(study.sample.outcome).mean()
    values[is_fixed & (np.abs(values) <= np.abs(draws - values).max(axis=0))] = 0.0
    draws[:, is_fixed] = values[is_fixed]
    errors = np.where(is_fixed, 0.0, draws.std(axis=0, ddof=1))
    is_lone = (profiles[["treated_clusters", "control_clusters"]].min(axis=1) == 1).to_numpy()
    draws[..., is_lone] = errors[:, is_lone] = np.nan
    return DidFit(study, effects, bootstrap, values, errors, draws, profiles, failed)
