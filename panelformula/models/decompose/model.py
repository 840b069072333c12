"""`decompose` and the model that it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from panelformula._errors import DataError, EstimationError, FormulaError, OptionError
from panelformula._options import (
    as_python,
    check_choice,
    check_flag,
    check_quantiles,
    is_several,
    read_names,
    reject_unknown,
)
from panelformula._typing import Bools, Floats
from panelformula.base.model import Model
from panelformula.data.accounting import drop_columns
from panelformula.data.design import Design
from panelformula.data.labels import place_of
from panelformula.data.terms import columns_read
from panelformula.formula.namespace import capture
from panelformula.formula.source import Source
from panelformula.inference.resampling import Bootstrap
from panelformula.linalg.basis import orthonormalize
from panelformula.models.decompose import diagnostics
from panelformula.models.decompose.conditional import GRID, Conditional
from panelformula.models.decompose.groups import Group
from panelformula.models.decompose.results import Decomposition, DecompositionResults
from panelformula.models.decompose.rif import ReweightedRif, Rif
from panelformula.report.numbers import counted, listed

# They leave a standard error a simulation error of 1 / sqrt(2 * 200), or 5%.
_DRAWS = 200


def decompose(
    formula: str,
    data: Any,
    *,
    by: str | None = None,
    method: str = "conditional",
    reweight: bool = False,
    reference: Any = None,
    unit: str | None = None,
    time: str | None = None,
    step: float | str | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    **unknown: Any,
) -> "DecompositionModel":
    """Set up a split of the gap between two groups' quantiles into composition and structure.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"``, with no fixed effects and without `by`.
    data : DataFrame, Table or dict
        It is not changed.
    by : str
        A column with two values. The gap is the second group's quantile less the first's, in
        sorted order.
    method : {"conditional", "rif"}
        From a hundred quantile regressions in each group, or from regressions of the quantile's
        recentred influence function. Only "rif" says what each regressor contributes.
    reweight : bool
        With "rif", first reweight the reference group to have the other's regressors.
    reference : optional
        The value of `by` whose coefficients price the regressors. By default the first.
    unit : str, optional
        In a panel, the unit column. The bootstrap then keeps a unit's observations together.
    time, step, weights, subset, missing
        As for `quantreg`.

    Returns
    -------
    DecompositionModel

    Notes
    -----
    The counterfactual is the other group's regressors with the reference group's coefficients.
    Composition is the part of the gap that goes with differences in the regressors, and structure
    is the rest. The other reference gives another answer. Structure holds whatever the regressors
    leave out, so it measures discrimination or a treatment effect only if nothing else differs.

    References
    ----------
    Chernozhukov, V., Fernandez-Val, I. and Melly, B. (2013). Inference on counterfactual
    distributions. *Econometrica* 81, 2205-2268.

    Firpo, S., Fortin, N. M. and Lemieux, T. (2018). Decomposing wage distributions using
    recentered influence function regressions. *Econometrics* 6, 28.

    Examples
    --------
    >>> import panelformula as pfm
    >>> wages = pfm.datasets.load("wagepan")
    >>> model = pfm.decompose("lwage ~ educ + exper", wages, by="married", method="rif", unit="nr")
    >>> model.fit(0.5, n_boot=50).params.round(2).to_dict()
    {'gap': 0.2, 'composition': 0.09, 'structure': 0.11}
    """
    reject_unknown(decompose, unknown)
    if not isinstance(by := as_python(by), str):
        raise OptionError(
            f'by must name the column that marks the two groups, as in by="female"; got {by!r:.80}.'
        )
    check_choice("method", method, ("conditional", "rif"))
    if check_flag("reweight", reweight) and method != "rif":
        raise OptionError('reweight=True applies only to method="rif". Add that, or leave it out.')
    sample = {"unit": unit, "time": time, "step": step, "weights": weights, "subset": subset}
    source = Source(formula, data, capture(formula, subset), missing=missing, **sample)
    source.refuse_instruments("decompose()", "the models of quantreg()")
    if source.formula.effects:
        raise FormulaError(
            "decompose() takes no fixed effects: a unit's effect in one group says nothing of what "
            "it would be in the other. Remove what follows |. Write a category that both groups "
            "have as a regressor, such as C(year), and name a panel's unit with unit=."
        )
    return DecompositionModel(source, by, method, bool(reweight), reference)


class DecompositionModel(Model):
    """A decomposition bound to its data, from `decompose`."""

    def __init__(
        self, source: Source, by: str, method: str, reweight: bool, reference: Any
    ) -> None:
        super().__init__(source)
        self._by = by
        self._method = method
        self._reweight = reweight
        self._design, self._groups = _two_groups(source, [by])
        labels = self._design.groups[0].labels
        self._reference = 0 if reference is None else place_of(as_python(reference), labels)
        if self._reference < 0:
            raise OptionError(
                f"reference must be one of the two values of {by!r}, "
                f"{' or '.join(map(repr, labels.tolist()))}; got {reference!r:.80}."
            )

    def fit(
        self,
        q: float | Sequence[float] = 0.5,
        *,
        cluster: str | None = None,
        n_boot: int | None = None,
        seed: Any = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        **unknown: Any,
    ) -> DecompositionResults:
        """Split the gap at one quantile or several, with bootstrap standard errors.

        Parameters
        ----------
        q : float or list of float
            Strictly between 0 and 1, and for the conditional method from 0.01 to 0.99.
        cluster : str, optional
            By default the unit, or with none the observation.
        n_boot : int, optional
            The number of draws, 200 by default. Each redoes every step, with the weights of each
            cluster multiplied by a standard exponential variable.
        seed : int or numpy.random.Generator, optional
            Sets the draws. Without one they are the same in every run.
        n_jobs : int
            The number of processes, which does not change the results. -1 uses every core.
        progress : bool, optional
            Show a progress bar. By default it shows after three seconds.

        Returns
        -------
        DecompositionResults
        """
        reject_unknown(self.fit, unknown)
        quantiles = np.array(check_quantiles(q))
        is_conditional = self._method == "conditional"
        if is_conditional and (quantiles[0] < 2 * GRID[0] or quantiles[-1] > 1 - 2 * GRID[0]):
            raise OptionError(
                'method="conditional" fits a hundred quantiles, so it cannot reach beyond q = 0.01 '
                'and 0.99. Use quantiles between those, or method="rif".'
            )
        n_boot = _DRAWS if n_boot is None else n_boot
        bootstrap = Bootstrap.of(n_boot, 0 if seed is None else seed, n_jobs, progress)
        design = self._design
        groups = self._groups
        if cluster is not None:
            names = read_names("cluster", cluster)
            if len(names) != 1:
                raise OptionError(
                    f"decompose() clusters by one column; got {len(names)}. Name one."
                )
            design, groups = _two_groups(self._source, [self._by, *names])

        n_clusters = min(len(group.cluster_weights) for group in groups)
        if n_clusters < 2:
            raise DataError(
                "One of the two groups lies within a single cluster, so its sampling error cannot "
                "be measured. Cluster by a finer column."
            )
        method = Conditional() if is_conditional else ReweightedRif() if self._reweight else Rif()
        split = _Split(method, groups, self._reference, quantiles)
        values = split.of(groups)
        draws, failed = bootstrap.run(split, read_only=True)
        # Exponential weights give the mean of G clusters (G - 1) / (G + 1) of its variance.
        draws = values + (draws - values) * np.sqrt((n_clusters + 1) / (n_clusters - 1))
        checks = [
            *diagnostics.check_overlap(*split.in_order(groups), self._reweight),
            *diagnostics.check_sample(groups, quantiles),
        ]
        decomposition = Decomposition(
            design=design,
            method=self._method,
            title=method.title,
            parts=method.parts,
            reference=self._reference,
            quantiles=quantiles.tolist(),
            several=is_several(q),
            values=values,
            draws=draws,
            failed=failed,
            df=n_clusters - 1,
            checks=checks,
        )
        return DecompositionResults(self, decomposition)._announced()


@dataclass(frozen=True)
class _Split:
    """One decomposition of the two groups. Called with random generators, it makes draws."""

    method: Conditional | Rif
    groups: Sequence[Group]
    reference: int
    quantiles: Floats

    def in_order(self, groups: Sequence[Group]) -> tuple[Group, Group]:
        """Return the reference group, and then the other."""
        return groups[self.reference], groups[1 - self.reference]

    def of(self, groups: Sequence[Group]) -> Floats:
        """Return a row for each quantile: the raw gap, and then the method's parts, flattened."""
        raw_gap = groups[1].quantiles(self.quantiles) - groups[0].quantiles(self.quantiles)
        parts = self.method(*self.in_order(groups), self.quantiles)
        # The method takes the reference from the other group, and the gap is second less first.
        sign = -1 if self.reference else 1
        return np.column_stack([raw_gap, sign * parts.reshape(len(parts), -1)])

    def __call__(self, *rngs: np.random.Generator) -> Floats:
        n_clusters = 1 + max(int(group.clusters.max()) for group in self.groups)
        draws = []
        for rng in rngs:
            factors = rng.standard_exponential(n_clusters)
            draws.append(self.of([group.times(factors[group.clusters]) for group in self.groups]))
        return np.array(draws)


def _two_groups(source: Source, columns: Sequence[str]) -> tuple[Design, list[Group]]:
    """Build the sample, grouped by `columns`, and raise unless both groups identify every term.

    The groups take the regressors over from the design, so that they are held only once.
    """
    design = source.build(columns)
    by = design.groups[0]
    if len(by.labels) != 2:
        fix = "Keep two of them with subset=, or make a column that merges them into two."
        if len(by.labels) < 2:
            fix = "Check that subset= and missing values leave observations of both."
        raise DataError(
            f"by= must mark exactly two groups, but {by.name!r} has "
            f"{counted(len(by.labels), 'level')} in the sample: {listed(by.labels)}. {fix}"
        )
    if design.terms[:1] != ("Intercept",):
        raise FormulaError("decompose() needs an intercept. Remove the 0 or -1 from the formula.")
    if any(by.name in columns_read(factors, lag=0) for factors in design.columns):
        raise FormulaError(
            f"{by.name!r} marks the groups, so it cannot also be a regressor. Remove it from the "
            "formula: each group already has coefficients of its own."
        )
    design = _without_collinear(design)
    if len(design.terms) < 2:
        raise FormulaError("decompose() needs a regressor that varies. Add one to the formula.")
    for code, label in enumerate(by.labels.tolist()):
        _require_identified(design, by.codes == code, f"{by.name} = {label!r}")
    return replace(design, x=np.empty((len(design.terms), 0))), _as_arrays(design)


def _without_collinear(design: Design) -> Design:
    """Leave out, with a warning, the regressors that add nothing in the two groups together."""
    basis = orthonormalize(design.x, np.ones(len(design.y)), None)
    return replace(
        design,
        terms=tuple(compress(design.terms, basis.kept)),
        x=design.x if basis.kept.all() else design.x[basis.kept],
        dropped=drop_columns(design.dropped, design.terms, basis.kept, basis.absorbed, "constant"),
    )


def _require_identified(design: Design, members: Bools, group: str) -> None:
    """Raise unless a group's observations give it a coefficient of its own on every term."""
    size = int(members.sum())
    if size <= len(design.terms):
        raise DataError(
            f"The group {group} has only {counted(size, 'observation')} for {len(design.terms)} "
            "coefficients. Use fewer regressors, or more data."
        )
    if np.ptp(design.y[members]) == 0:
        raise EstimationError(
            f"The outcome is constant in the group {group}, so it has no distribution to decompose."
            " Use an outcome that varies within both groups."
        )
    x = design.x[:, members]
    identified = orthonormalize(x, np.ones(size), None).kept
    if identified.all():
        return
    term = design.terms[identified.argmin()]
    fix = "Remove the term, or leave out the observations that only one group has with subset=."
    fault = f"{term} is constant or collinear with other terms"
    (factor, *interacted) = design.structure[term]
    if factor.level is not None and not interacted:
        is_absent = not x[identified.argmin()].any()
        # If this category occurs, its dummy is redundant because the omitted one does not.
        absent = factor.level if is_absent else factor.reference
        variable_columns = [factors[:1] and factors[0].name for factors in design.columns]
        dummies = x[[name == factor.name for name in variable_columns]]
        if is_absent or dummies.any(axis=0).all():
            fault = f"the category {absent!r} of {factor.label} never occurs"
            fix = "Merge it with another category, or leave its observations out with subset=."
    raise DataError(
        f"In the group {group}, {fault}. It can be estimated in only one group, so the two groups "
        f"cannot be compared on it. {fix}"
    )


def _as_arrays(design: Design) -> list[Group]:
    """Return the two groups, in an order that the data's values fix.

    Clusters are numbered in that order, so the draws depend on neither row order nor labels.
    """
    by, *named_clusters = design.groups
    clustering = named_clusters[0] if named_clusters else design.unit
    weights = np.ones(len(design.y)) if design.weights is None else design.weights
    tie_breaks = [clustering.codes] if clustering else []
    order = np.lexsort([*tie_breaks, by.codes, weights, *design.x[1:], design.y])
    clusters = np.arange(len(order))
    if clustering:
        codes = clustering.codes[order]
        first_places = np.unique(codes, return_index=True)[1]
        clusters = np.argsort(np.argsort(first_places))[codes]
    groups = []
    for code in (0, 1):
        members = by.codes[order] == code
        rows = order[members]
        x = design.x.take(rows, axis=1)
        groups.append(Group(design.y[rows], x, weights[rows] / weights.mean(), clusters[members]))
    return groups
