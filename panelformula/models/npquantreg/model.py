"""Nonparametric quantiles: `npquantreg` and the model that it returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from panelformula._errors import EstimationError, OptionError
from panelformula._options import (
    check_choice,
    check_count,
    check_flag,
    check_positive,
    check_quantiles,
    read_numbers,
    reject_unknown,
)
from panelformula._typing import Bools
from panelformula.base.model import Model
from panelformula.data.accounting import drop_columns, require_regressors
from panelformula.formula.namespace import capture
from panelformula.formula.source import Source
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.models.npquantreg.curves import CurvePlan, fit_curves, paper_cutoff
from panelformula.models.npquantreg.fit import CurveFit
from panelformula.models.npquantreg.heteroskedastic import NODES, Grid
from panelformula.models.npquantreg.mean_function import MAX_COLUMNS, Expansion
from panelformula.models.npquantreg.results import NonparametricResults


def npquantreg(
    formula: str,
    data: Any,
    *,
    unit: str | None = None,
    time: str | None = None,
    step: float | str | None = None,
    basis: str = "spline",
    df: int | None = None,
    heteroskedastic: bool = False,
    subset: Any = None,
    missing: str = "drop",
    **unknown: Any,
) -> "NonparametricModel":
    """Set up quantile curves of no given shape, with unit effects and symmetric errors.

    The method is that of Yan and Li (2018).

    Parameters
    ----------
    formula : str
        ``"y ~ x | id"``. Each numeric regressor gets its own curve, ``x1:x2`` a surface, and
        categories a shift.
    data, unit, time, step, subset, missing
        As in `quantreg`. The unit has a fixed effect even if only `unit` names it.
    basis : {"spline", "power"}
        Cubic splines with knots at quantiles, or polynomials.
    df : int, optional
        Each regressor's number of basis functions, besides the constant. By default, chosen by
        cross-validation over units. The whole basis may have 600 columns.
    heteroskedastic : bool
        Let the error's distribution vary with the regressors, of which there may be three.

    Returns
    -------
    NonparametricModel

    Notes
    -----
    The model is ``y = a + m(x) + e``, with a fixed effect ``a`` for each unit. Least squares on
    first differences of a basis gives ``m``. The characteristic function of the differenced
    residuals is the square of the error's, so its root gives the error's quantiles. Two periods
    are enough, and no bias correction is needed.

    The errors must be symmetric, unrelated to the regressors of every period, and independent
    within a unit, at least half a series apart. The results' ``caveats`` and ``diagnostics()``
    report skew, lasting serial correlation, and a spread that the fit does not follow.

    References
    ----------
    Yan, K. X. and Li, Q. (2018). Nonparametric estimation of a conditional quantile function in a
    fixed effects panel data model. *Journal of Risk and Financial Management* 11, 44.

    Examples
    --------
    The true 0.1 and 0.9 quantiles at ``x = 0`` are -1.28 and 1.28.

    >>> import panelformula as pfm
    >>> data = pfm.simulate.deconvolution(n_units=1000, seed=0)
    >>> result = pfm.npquantreg("y ~ x | id", data).fit(q=[0.1, 0.9])
    >>> result.predict({"x": [0.0]}).round(1).iloc[0].tolist()
    [-1.3, 1.3]
    >>> result.caveats
    ()
    """
    reject_unknown(npquantreg, unknown)
    check_choice("basis", basis, ("spline", "power"))
    df = None if df is None else check_count("df", df, 1, MAX_COLUMNS)
    check_flag("heteroskedastic", heteroskedastic)
    namespace = capture(formula, subset)
    source = Source(
        formula,
        data,
        namespace,
        unit=unit,
        absorb_unit=True,
        time=time,
        step=step,
        subset=subset,
        missing=missing,
        separate=True,
    )
    source.require_unit("npquantreg()")
    source.refuse_instruments("npquantreg()", "the models of quantreg()")
    return NonparametricModel(source, basis, df, heteroskedastic)


class NonparametricModel(Model):
    """A nonparametric quantile model bound to its data, from `npquantreg`."""

    def __init__(self, source: Source, basis: str, df: int | None, heteroskedastic: bool) -> None:
        super().__init__(source)
        self._design = source.build()
        source.require_time(self._design, "npquantreg()")
        self._sample = sample = self._design.panel_data()
        within = BlockSolve(sample.layout, sample.weights)
        independent = orthonormalize(sample.regressors, sample.weights, within)
        self._dropped = drop_columns(
            self._design.dropped, self._design.terms, independent.kept, independent.absorbed
        )
        require_regressors(independent.kept, self._dropped)
        terms, curved = self._terms(independent.kept)
        self._expansion = Expansion.plan(sample, terms, curved, basis, df)
        self._basis = basis + (", cross-validated" if df is None else "")
        self._local = curved if heteroskedastic else None
        if heteroskedastic and len(curved) not in NODES:
            raise OptionError(
                f"heteroskedastic=True needs from 1 to {max(NODES)} numeric regressors, and the "
                f"model has {len(curved)}. Wrap dummies in C(), or leave some regressors out."
            )

    def _terms(self, kept: Bools) -> tuple[list[tuple[int, ...]], list[int]]:
        """Return the regressors of each curve, surface or shift, and those that are numeric."""
        positions = {name: j for j, name in enumerate(self._design.terms) if kept[j]}
        products = []
        for names in self._design.products:
            lost = [name for name in names if name not in positions]
            if lost and len(names) > 1:
                raise EstimationError(
                    f"The surface {':'.join(names)} cannot be told from the fixed effects, since "
                    f"{lost[0]} is {self._dropped.columns[lost[0]]}. Fit each of its values with "
                    "subset=, or leave it out."
                )
            products.append({positions[name] for name in names if name in positions})
        terms = products + [{j} for j in positions.values()]
        widest = [term for term in terms if term and not any(term < other for other in terms)]
        distinct = dict.fromkeys(tuple(sorted(term)) for term in widest)
        return list(distinct), sorted(set().union(*products))

    def fit(
        self,
        q: float | Sequence[float] = (0.2, 0.5, 0.8),
        *,
        cutoff: float | str | None = None,
        bandwidth: float | Sequence[float] | None = None,
        **unknown: Any,
    ) -> NonparametricResults:
        """Estimate the curves.

        Parameters
        ----------
        q : float or list of float
            Strictly between 0 and 1. At most 1,000.
        cutoff : float or "paper", optional
            The frequency, in inverse units of the outcome, at which the error's characteristic
            function is cut off. "paper" is ``(n / log n) ** (3/16)``, for errors of unit scale.
            By default it is chosen from the data, and the decay is carried on past it.
        bandwidth : float or list of float, optional
            For a heteroskedastic model, the kernel's half-width in each regressor's units.

        Returns
        -------
        NonparametricResults
        """
        reject_unknown(self.fit, unknown)
        quantiles = check_quantiles(q)
        sample = self._sample
        if isinstance(cutoff, str) and cutoff == "paper":
            cutoff = paper_cutoff(len(sample.outcome))
        limit = None if cutoff is None else check_positive('cutoff, unless "paper",', cutoff)
        plan = CurvePlan(self._expansion, self._grid(bandwidth), quantiles, limit)
        curves = fit_curves(sample, plan)
        fit = CurveFit(
            self, self._source, self._design, self._dropped, sample, plan, curves, self._basis
        )
        return NonparametricResults(fit)._announced()

    def _grid(self, bandwidth: Any) -> Grid:
        if self._local is None:
            if bandwidth is not None:
                raise OptionError("bandwidth= applies only with heteroskedastic=True.")
            return Grid()
        widths = None
        if bandwidth is not None:
            given = [check_positive("bandwidth", h) for h in read_numbers("bandwidth", bandwidth)]
            if len(given) not in (1, len(self._local)):
                raise OptionError(
                    f"bandwidth needs one value for each of {len(self._local)} regressors."
                )
            widths = np.broadcast_to(given, len(self._local))
        return Grid.plan(self._sample.regressors, self._local, widths)
