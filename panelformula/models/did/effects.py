"""From cells to effects: mix the cells' distributions, and only then take quantiles."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panelformula._typing import Floats, Ints
from panelformula.inference.resampling import exponential_weights
from panelformula.models.did import counterfactuals
from panelformula.models.did.cells import Cell, CellRows, Sample
from panelformula.models.did.counterfactuals import Histories
from panelformula.models.did.distributions import Distribution, mix
from panelformula.solvers.process import quantile_process

# The draws that are computed together hold about this many masses in all, 16 MB.
_MASSES_AT_ONCE = 2_000_000


class Method(NamedTuple):
    """How counterfactuals are made. Changes in changes `interpolates` once it is bias-corrected."""

    name: str
    ties: str = "spread"
    interpolates: bool = False


class Pool(NamedTuple):
    """Cells that are reported as one effect. One without cells stands for a base period.

    Attributes
    ----------
    level, key
        "overall" and (), "event" and (event time,), "cohort" and (cohort,), or "cell" and
        (cohort, period).
    """

    level: str
    key: tuple[int, ...]
    cells: tuple[Cell, ...]


class Comparison(NamedTuple):
    """What happened and what would have, each with the treated observations' total weight."""

    actual: Distribution
    counterfactual: Distribution
    mean_effect: Floats


def find_pools(sample: Sample, cells: Sequence[Cell]) -> list[Pool]:
    """Return the overall pool, and then those by event time, by cohort and by cell."""
    members: dict[str, dict[tuple[int, ...], list[Cell]]] = {
        level: defaultdict(list) for level in ("overall", "event", "cohort", "cell")
    }
    for cell in cells:
        members["event"][cell.event_time,].append(cell)
        members["cell"][cell.cohort, cell.period].append(cell)
        if cell.event_time >= 0:
            members["overall"][()].append(cell)
            members["cohort"][cell.cohort,].append(cell)
    for cohort in {cell.cohort for cell in cells}:
        base = sample.base_period(cohort)
        members["event"].setdefault((sample.event_time(cohort, base),), [])
        members["cell"][cohort, base] = []
    return [
        Pool(level, key, tuple(pools[key]))
        for level, pools in members.items()
        for key in sorted(pools)
    ]


def pooled(comparisons: Sequence[Comparison]) -> Comparison:
    r"""Mix cells, each by the total weight :math:`n_c` of its treated observations.

    .. math:: F_1 = \frac{\sum_c n_c F_{T1,c}}{\sum_c n_c}, \qquad
        F_0 = \frac{\sum_c n_c G_c}{\sum_c n_c}, \qquad
        ATT = \frac{\sum_c n_c ATT_c}{\sum_c n_c}

    :math:`G_c` is the cell's counterfactual distribution.
    """
    if len(comparisons) == 1:
        return comparisons[0]
    actual, counterfactual, mean_effects = zip(*comparisons, strict=True)
    totals = [distribution.total[:, 0] for distribution in actual]
    return Comparison(mix(actual), mix(counterfactual), np.average(mean_effects, 0, totals))


class Comparer:
    """Compares cells of a sample under some rows of weights, (n_draws, n)."""

    def __init__(self, sample: Sample, method: Method, weights: Floats | None = None) -> None:
        self.sample = sample
        self.method = method
        self.weights = sample.weights[None] if weights is None else weights
        self._regressions: dict[bytes, Floats] = {}

    def distribution(self, rows: Ints) -> Distribution:
        """Return the outcome's distribution in rows of one period."""
        return Distribution(self.sample.outcome[rows], self.weights.take(rows, axis=1))

    def compare(self, rows: CellRows) -> Comparison:
        """Return a cell's actual and counterfactual distributions."""
        actual = self.distribution(rows.t1)
        if self.method.name == "copula":
            treated = self.histories([rows.earlier, rows.t0], rows.t1)
            controls = self.histories([rows.c0, rows.c1], rows.c1)
            counterfactual, mean = counterfactuals.stable_copula(treated, controls)
        else:
            counterfactual = self._from_cross_sections(rows)
            mean = counterfactual.mean()
        return Comparison(actual, counterfactual.scaled_to(actual.total), actual.mean() - mean)

    def _from_cross_sections(self, rows: CellRows) -> Distribution:
        t0 = self.distribution(rows.t0)
        if (x := self.sample.regressors) is not None:
            before, after = (self._regression(x, controls) for controls in (rows.c0, rows.c1))
            return counterfactuals.conditional_changes(t0, x[:, rows.t0], before, after)
        c0, c1 = map(self.distribution, (rows.c0, rows.c1))
        if self.method.name == "qdid":
            return counterfactuals.quantile_differences(t0, c0, c1)
        if self.method.interpolates:
            return counterfactuals.interpolated_changes(t0, c0, c1, self.method.ties)
        return counterfactuals.changes_in_changes(t0, c0, c1, self.method.ties)

    def _regression(self, x: Floats, rows: Ints) -> Floats:
        """Return quantile regressions, (n_draws, 100, p), which cells with these controls share."""
        key = rows.tobytes()
        if key not in self._regressions:
            y = self.sample.outcome[rows]
            self._regressions[key] = np.array(
                [
                    quantile_process(x[:, rows], y, counterfactuals.GRID, weights)
                    for weights in self.weights[:, rows]
                ]
            )
        return self._regressions[key]

    def histories(self, periods: Sequence[Ints], weighted: Ints) -> Histories:
        """Match each period's rows by unit. A unit has the weight of its row among `weighted`."""
        units = self.sample.units
        assert units is not None
        *matched, weighted = (rows[np.argsort(units[rows])] for rows in (*periods, weighted))
        return Histories(self.sample.outcome[np.array(matched)], self.weights[:, weighted])


@dataclass(frozen=True)
class Effects:
    """The effects of some pools at some quantiles, and bootstrap draws of them."""

    sample: Sample
    method: Method
    pools: Sequence[Pool]
    quantiles: Floats

    def estimate(self, weights: Floats | None = None) -> Floats:
        r"""Return each pool's quantile effects and then its mean effect, (n_draws, K + 1, n_pools).

        .. math:: QTT(q) = F_1^{-1}(q) - F_0^{-1}(q)
        """
        comparer = Comparer(self.sample, self.method, weights)
        effects = np.zeros((len(comparer.weights), len(self.quantiles) + 1, len(self.pools)))
        last_use = {cell: j for j in self._order() for cell in self.pools[j].cells}
        comparisons: dict[Cell, Comparison] = {}
        for j in self._order():
            cells = self.pools[j].cells
            for cell in cells:
                if cell not in comparisons:
                    comparisons[cell] = comparer.compare(self.sample.rows(cell))
            actual, counterfactual, mean_effect = pooled([comparisons[cell] for cell in cells])
            gaps = actual.quantile(self.quantiles) - counterfactual.quantile(self.quantiles)
            effects[:, :-1, j] = gaps
            effects[:, -1, j] = mean_effect
            for cell in cells:
                if last_use[cell] == j:
                    del comparisons[cell]
        return effects

    def _order(self) -> list[int]:
        """Order the pools by their cells' latest event time, so that placebos leave memory soon."""
        latest = {
            j: max(cell.event_time for cell in pool.cells)
            for j, pool in enumerate(self.pools)
            if pool.cells
        }
        return sorted(latest, key=latest.__getitem__)

    def overall_quantiles(self, quantiles: Floats) -> Floats:
        """Return the treated observations' actual and counterfactual quantiles, (2, K)."""
        comparer = Comparer(self.sample, self.method)
        cells = self.pools[0].cells
        overall = pooled([comparer.compare(self.sample.rows(cell)) for cell in cells])
        return np.vstack([side.quantile(quantiles) for side in overall[:2]])

    def __call__(self, *rngs: np.random.Generator) -> Floats:
        """Redo everything for each generator, with each cluster's weights times an Exp(1) draw."""
        multipliers = np.array([exponential_weights(self.sample.clusters, rng) for rng in rngs])
        return self.estimate(multipliers * self.sample.weights)

    @property
    def draws_at_once(self) -> int:
        """How many draws to compute together. They share Python's overhead and the sorting."""
        if self.sample.regressors is not None:
            return 1
        per_period = len(self.sample.outcome) / len(self.sample.calendar)
        return max(int(_MASSES_AT_ONCE / (len(self.pools[0].cells) + 2) / per_period), 1)


def band_statistics(draws: Floats, errors: Floats) -> Floats:
    r"""Return each draw's largest standardised deviation, (n_draws,).

    .. math:: \max_j |\theta^*_j - \bar\theta^*_j| / se_j

    Its :math:`1 - \alpha` quantile is the critical value of a uniform band. Entries whose standard
    error is zero or unknown are left out. Deviations are from the draws' mean, as in the standard
    error: those from the estimate give bands that cover 99%, since a quantile's draws are lopsided.
    """
    varies = errors > 0
    deviations = draws[:, varies] - draws[:, varies].mean(axis=0)
    return (np.abs(deviations) / errors[varies]).max(axis=1, initial=0.0)
