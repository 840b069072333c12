r"""Whether cohorts' effects differ enough to mislead an ordinary event study or treatment dummy.

With unit and period fixed effects, such a coefficient also compares late adopters with units that
are already treated (Goodman-Bacon 2021; Sun and Abraham 2021). The check asks how far it would move
if each cohort :math:`g` were compared only with the controls :math:`c`, from its last untreated
period :math:`b`. That shift is a contrast of the mean regression's residuals,

.. math:: D = \sum_{g,t} s_{gt} [(\bar e_{gt} - \bar e_{gb}) - (\bar e_{ct} - \bar e_{cb})],

where :math:`s_{gt}` is the cell's share of the term's observations. So nothing is fitted again. The
check's size and power come from ``tests/replication/staggered_check.py``.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from panelformula._typing import Bools, Floats, Ints
from panelformula.base.diagnostics import MATERIAL, RARE, Diagnostic, Remedy
from panelformula.formula.sunab import cells_of, has_period_effects
from panelformula.inference.hypotheses import p_values, t_values
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups, bin_sums, compress, constant_within, level_sums
from panelformula.linalg.layout import Layout
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation.cohort_averages import describe_cells
from panelformula.models.quantreg.postestimation.event_study import EventStudy, sets_of_dummies

# A cohort with fewer clusters says too little about its own noise. Its residuals are not centred,
# so that its gap counts as noise, which can only quieten the check.
_FEW_CLUSTERS = 5
# Neighbouring cohorts are pooled into at most this many groups, each of which is one more test.
_MAX_GROUPS = 8
# The least gap between the cohorts' paths that counts, as a share of the shift. A unit that is not
# observed when it adopts joins a later cohort, and so leaves a small gap where there is none.
_LEAST_GAP = 0.25
# Terms times cohorts times periods. Past this, the tables would take over 80 MB each.
_MAX_ENTRIES = 10**7
# Enough values to see that a column is no dummy, without a pass over all of it.
_GLANCE = 100
_SYMPTOMS = ("common-shocks", "hidden-factor")
_REMEDIES = (
    Remedy("use sunab(cohort, period) in the formula instead"),
    Remedy("use pfm.did()"),
)


class _Treatment(NamedTuple):
    """The terms that measure one treatment, and the observations that are treated, (n,)."""

    terms: list[str]
    treated: Bools


def added_to(fit: LabelledFit, others: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Return this check and a fit's others, less those that would mistake its cause.

    Cohorts' effects that the model omits move their units together, as common shocks would.
    """
    checks = list(_diagnose(fit))
    if any(check.is_caveat for check in checks):
        others = (check for check in others if check.code not in _SYMPTOMS)
    return [*checks, *others]


def _diagnose(fit: LabelledFit) -> Iterator[Diagnostic]:
    """Check each event study and each dummy that switches on for good, or describe ``sunab()``."""
    if cells := cells_of(fit.design):
        yield describe_cells(cells)
    elif _applies(fit):
        for treatment in _treatments(fit):
            yield from _check(fit, treatment)


def diagnose_study(fit: LabelledFit, study: EventStudy) -> Iterator[Diagnostic]:
    """Check an event study that the user had to name, which the fit's own check missed."""
    if cells_of(fit.design) is None and _applies(fit) and study.onset is not None:
        treatment = _of_study(fit, study)
        if all(set(known.terms) != set(treatment.terms) for known in _treatments(fit)):
            yield from _check(fit, treatment)


def _applies(fit: LabelledFit) -> bool:
    """Say whether the model is one of two-way fixed effects, with nothing that the check omits."""
    estimator = fit.core.estimator
    two_way = estimator.kind.absorbs and estimator.sample.absorbs_unit
    has_more = estimator.factors or fit.design.instruments or fit.core.horizon
    return two_way and not has_more and has_period_effects(fit.design)


def _treatments(fit: LabelledFit) -> Iterator[_Treatment]:
    design = fit.design
    assert design.unit is not None
    in_studies: set[str | None] = set()
    for dummies in sets_of_dummies(fit):
        if dummies.looks_like_event_time():
            in_studies.update(dummies.terms.values())
            yield _of_study(fit, dummies.event_study(fit.terms, None))
    for term, factors, column in zip(design.terms, design.columns, design.x, strict=True):
        is_category = any(f.levels is not None and len(f.levels) > 2 for f in factors)
        if is_category or term in in_studies or not _is_binary(column[:_GLANCE]):
            continue
        switches_off = (column[1:] < column[:-1]) & (np.diff(design.unit.codes) == 0)
        if term in fit.terms and not switches_off.any() and _is_binary(column):
            yield _Treatment([term], column == 1)


def _is_binary(column: Floats) -> bool:
    return bool(np.all((column == 0) | (column == 1)))


def _of_study(fit: LabelledFit, study: EventStudy) -> _Treatment:
    design = fit.design
    treated = np.zeros(len(design.y), dtype=bool)
    for term in study.columns[study.onset :]:
        if term is not None:
            treated |= design.x[design.terms.index(term)] != 0
    return _Treatment([term for term in study.columns if term in fit.terms], treated)


def _check(fit: LabelledFit, treatment: _Treatment) -> Iterator[Diagnostic]:
    """Fail if some term's shift is both large and clear, and the cohorts do not share one path."""
    design = fit.design
    starts, cohorts = _cohorts(fit, treatment.treated)
    assert design.time is not None
    n_entries = len(treatment.terms) * len(starts) * len(design.time.labels)
    # One cohort beside the always treated is staggered too: they serve as its controls.
    if np.count_nonzero(starts < np.inf) < 2 or n_entries > _MAX_ENTRIES:
        return
    cells = _CellMeans(fit, starts, cohorts)
    columns = [design.terms.index(term) for term in treatment.terms]
    contrasts = cells.against_controls(np.array([cells.sum(design.x[j] != 0) for j in columns]))
    shifts, p = cells.test(contrasts)
    errors = np.median(fit.core.uncertainty.errors[:, columns], axis=0)
    sizes = np.abs(np.nan_to_num(t_values(shifts, errors)))
    p = np.minimum(p * len(p), 1.0)
    misleading = (sizes > MATERIAL) & (p < RARE)
    largest_shift = np.abs(shifts[misleading]).max(initial=0.0)
    cohorts_differ = largest_shift > 0 and cells.differ(contrasts, _LEAST_GAP * largest_shift)
    terms = tuple(np.array(treatment.terms)[misleading].tolist())
    yield Diagnostic(
        "staggered-adoption",
        "cohorts share one path of effects",
        passed=not cohorts_differ,
        message="Adoption is staggered and the cohorts' effects differ, which distorts {terms}. "
        "Comparing each cohort only with untreated units moves a coefficient by up to "
        "{statistic:.1f} standard errors.",
        remedies=_REMEDIES,
        terms=terms,
        statistic=float(sizes[misleading].max() if misleading.any() else sizes.max()),
        p_value=float(p.min()),
    )
    if misleading.any() and not cohorts_differ:
        yield Diagnostic(
            "effect-changes-over-time",
            "effect is constant after adoption",
            passed=False,
            message="Adoption is staggered and the effect seems to change with the time since "
            "adoption, so {terms} is not the average effect on the treated.",
            remedies=_REMEDIES,
            terms=terms,
        )


def _cohorts(fit: LabelledFit, treated: Bools) -> tuple[Floats, Ints]:
    """Return the cohorts' first treated positions in order, and each observation's cohort.

    The always treated start at minus infinity, and the never treated at infinity.
    """
    sample = fit.core.estimator.sample
    units = sample.units
    assert units is not None and sample.positions is not None
    starts = units.min(np.where(treated, sample.positions, np.inf))
    starts[treated[units.starts]] = -np.inf
    starts, cohorts = np.unique(starts, return_inverse=True)
    return starts, units.spread(cohorts)


class _CellMeans:
    """The mean regression's residuals by cohort and period, in tables of shape (G, T).

    A *contrast* is a table of weights on the cells' means. The last cohort is the control.
    """

    def __init__(self, fit: LabelledFit, starts: Floats, cohorts: Ints) -> None:
        time = fit.design.time
        assert time is not None
        estimator = fit.core.estimator
        self._regression = estimator.mean_regression
        self._weights = estimator.sample.weights
        self._cohorts = cohorts
        self._cells = cohorts * len(time.labels) + time.codes
        self._event_times = time.positions - starts[:, None]
        self._shape = self._event_times.shape
        self._sizes = self.sum(1.0)
        self._per_size = 1 / np.where(self._sizes > 0, self._sizes, np.inf)
        self._means = self.sum(self._regression.resid) * self._per_size
        assert fit.design.unit is not None
        # Clusters count only if they hold whole units, since a unit's errors move together.
        units = fit.design.unit.codes
        nesting = [g.codes for g in fit.design.groups if constant_within(units, g.codes)]
        self._clusters = min([*nesting, units], key=np.max)
        by_cluster = self._by_cluster(self._weights, cohorts, len(starts))
        #: Kish's number of equally large clusters in each cohort.
        self._n_clusters = by_cluster.sum(axis=0) ** 2 / by_cluster.power(2).sum(axis=0)

    def sum(self, values: Floats | Bools | float) -> Floats:
        """Return each cell's weighted sum."""
        sums = bin_sums(self._cells, self._weights * values, self._event_times.size)
        return sums.reshape(self._shape)

    def _by_cluster(self, values: Floats, codes: Ints, n_codes: int) -> sparse.csr_array:
        shape = (self._clusters.max() + 1, n_codes)
        return sparse.csr_array((values, (self._clusters, codes)), shape=shape)

    def against_controls(self, masses: Floats) -> Floats:
        """Return the contrast D for each of m tables of cells' weights, (m, G, T)."""
        is_untreated = self._event_times < 0
        is_comparable = (self._sizes > 0) & (self._sizes[-1] > 0) & is_untreated[-1]
        periods = np.arange(self._shape[1])
        bases = np.where(is_comparable & is_untreated, periods, -1).max(axis=1)
        is_comparable[bases < 0] = False
        is_comparable[-1] = False
        contrasts = masses * is_comparable
        totals = contrasts.sum(axis=(1, 2), keepdims=True)
        contrasts /= np.where(totals > 0, totals, np.inf)
        contrasts[:, np.arange(len(bases)), bases] -= contrasts.sum(axis=2)
        contrasts[:, -1] = -contrasts.sum(axis=1)
        return contrasts

    def test(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Return the contrasts' values and p-values, clustered, with Satterthwaite's (1946) df."""
        values = (contrasts * self._means).sum(axis=(1, 2))
        counts = self._n_clusters
        is_centred = counts >= _FEW_CLUSTERS
        inflation = np.sqrt(counts / (counts - is_centred))
        centres = (self._means * is_centred[:, None]).ravel()
        noise = (self._regression.resid - centres[self._cells]) * inflation[self._cohorts]
        noise *= self._weights
        loadings = (contrasts * self._per_size).reshape(len(contrasts), -1).T
        influence = self._by_cluster(noise, self._cells, len(loadings)) @ loadings
        # The residuals have already lost what the regressors explain of each contrast.
        x = self._regression.basis.x
        explained = level_sums(self._cells, x * self._weights, len(loadings)) @ loadings
        influence -= level_sums(self._clusters, x * noise).T @ explained / len(noise)
        errors = np.linalg.norm(influence, axis=0)
        # A contrast that the model fits exactly is all rounding.
        errors[errors <= 1e-8 * self._regression.data.outcome.std()] = 0.0
        shares = (contrasts**2 * self._per_size).sum(axis=2) + 1e-100
        df = shares.sum(axis=1) ** 2 / (shares**2 / np.maximum(counts - 1, 1)).sum(axis=1)
        return values, np.nan_to_num(p_values(t_values(values, errors), df), nan=1.0)

    def differ(self, contrasts: Floats, least_gap: float) -> bool:
        """Test these contrasts, and the cohorts' own effects, net of any path that they share."""
        n_cohorts = self._shape[0]
        n_groups = min(_MAX_GROUPS, n_cohorts)
        in_group = np.arange(n_cohorts) * n_groups // n_cohorts == np.arange(n_groups)[:, None]
        treated = in_group[..., None] * self._sizes * (self._event_times >= 0)
        contrasts = np.concatenate([contrasts, self.against_controls(treated)])
        # The always treated have no known event time.
        used = (self._sizes > 0) & (self._event_times < np.inf)
        cohorts, periods = np.nonzero(used)
        event_times = np.unique(self._event_times[used], return_inverse=True)[1]
        effects = (compress(periods), event_times)
        levels = tuple(int(codes.max()) + 1 for codes in effects)
        groups = Groups.from_codes(compress(cohorts))
        one_path = Layout(np.empty((0, len(cohorts))), groups, None, effects, levels)
        sizes = self._sizes[used]
        loadings = np.ascontiguousarray(contrasts[:, used] / sizes)
        contrasts[:, used] = BlockSolve(one_path, sizes).residuals(loadings) * sizes
        gaps, p = self.test(contrasts)
        return bool(np.any((np.abs(gaps) > least_gap) & (p * len(p) < RARE)))
