"""Every effect of a study with its bootstrap draws, and the test of pre-trends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from panelformula._options import require_at_most
from panelformula._typing import Floats
from panelformula.inference.hypotheses import critical_values
from panelformula.inference.joint_tests import JointTest
from panelformula.inference.resampling import Bootstrap
from panelformula.models.did.effects import Effects, Method, Pool, band_statistics, find_pools
from panelformula.models.did.profiles import profile_pools
from panelformula.models.did.study import Study

#: Under this many clusters, a standard error is itself off by a quarter: 1 / sqrt(2 * 9).
FEW_CLUSTERS = 10
# The draws of all the effects are kept, and this many take 2 GB.
_MOST_NUMBERS = 250_000_000
# An effect or its spread under this share of a typical outcome is rounding error, and so is zero.
_ROUNDING = 1e-14


class MaxTest(JointTest):
    """A joint test whose `statistic` is the largest of `df` absolute t statistics."""

    @property
    def outcome(self) -> str:
        """The statistic and its p-value, or else why there is none."""
        if np.isnan(self.pvalue):
            return self.method
        return f"max |t| = {self.statistic:.2f}, p = {self.pvalue:.3f} ({self.method})"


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
    def n_clusters(self) -> Floats:
        """The effective clusters of each pool's treated or of its controls, whichever are fewer."""
        return self.profiles[["effective_treated", "effective_controls"]].min(axis=1).to_numpy()

    @property
    def df(self) -> Floats:
        """Each pool's degrees of freedom, by the conservative rule for comparing two samples."""
        return np.fmax(self.n_clusters - 1, 1.0)

    @cached_property
    def pretrends(self) -> MaxTest | None:
        r"""The test that no placebo has a quantile or mean effect, or None if there are none.

        .. math:: \max_j \frac{|\hat\theta_j|}{se_j} \cdot \frac{z_{0.975}}{t_{df_j, 0.975}}

        The p-value is the share of draws whose `band_statistics` are as large, counting the sample
        as one of them. The test at 5% thus rejects if the placebos' uniform band leaves out zero.
        """
        places, is_pooled = self._placebos_to_test()
        if not places and not is_pooled:
            return None
        values = self.values[:, places]
        errors = self.errors[:, places]
        if "rounding_bias" in self.profiles:
            values[-1] -= self.profiles["rounding_bias"][places]
        varies = errors > 0
        hypothesis = "No effect before the treatment"
        if not varies.any():
            cause = f"each placebo has under {FEW_CLUSTERS} treated or control clusters"
            if places:
                cause = "the placebos are the same in every bootstrap draw"
            return MaxTest(hypothesis, np.nan, 0, np.nan, f"no test holds, since {cause}")
        widening = critical_values(0.05, self.df[places]) / critical_values(0.05, np.inf)
        statistic = float(np.max(np.abs(values[varies]) / (errors * widening)[varies]))
        maxima = band_statistics(self.draws[..., places], errors)
        pvalue = (1 + np.count_nonzero(maxima >= statistic)) / (1 + len(maxima))
        method = "bootstrap maximum over the placebo cells"
        if is_pooled:
            method += ", with small cohorts pooled by event time"
        return MaxTest(hypothesis, statistic, int(varies.sum()), float(pvalue), method)

    def _placebos_to_test(self) -> tuple[list[int], bool]:
        """Return the places of the placebos with enough clusters, and whether any cell has too few.

        Such a cell has no reliable standard error, so it enters through its event time's pool.
        """
        pools = self.effects.pools
        is_thin = self.n_clusters.round() < FEW_CLUSTERS
        times = {j: pool.cells[0].event_time for j, pool in enumerate(pools) if pool.cells}
        cells = [j for j in self.places("cell") if times.get(j, 0) < 0]
        thin_times = {times[j] for j in cells if is_thin[j]}
        events = [j for j in self.places("event") if times.get(j) in thin_times]
        return [j for j in cells + events if not is_thin[j]], bool(thin_times)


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
    rounding_error = _ROUNDING * np.median(np.abs(study.sample.outcome))
    values[np.abs(values) <= rounding_error] = 0.0
    is_fixed = np.ptp(draws, axis=0) <= rounding_error
    draws[:, is_fixed] = values[is_fixed]
    errors = np.where(is_fixed, 0.0, draws.std(axis=0, ddof=1))
    is_lone = (profiles[["treated_clusters", "control_clusters"]].min(axis=1) == 1).to_numpy()
    draws[..., is_lone] = errors[:, is_lone] = np.nan
    return DidFit(study, effects, bootstrap, values, errors, draws, profiles, failed)
