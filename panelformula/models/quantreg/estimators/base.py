"""What every linear estimator has in common, and what each must supply."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from types import MappingProxyType
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np

from panelformula._errors import EstimationError
from panelformula._typing import Bools, Floats, Ints
from panelformula.base.diagnostics import Diagnostic
from panelformula.data.panel_data import PanelData
from panelformula.inference.influence import Statistic
from panelformula.linalg.basis import orthonormalize
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.layout import Layout
from panelformula.linalg.threads import map_threads
from panelformula.models.quantreg.factors.factor_fit import FactorFit
from panelformula.models.quantreg.factors.period_means import fit_factors
from panelformula.models.quantreg.mean.regression import MeanRegression


class Kind(Enum):
    """How an estimator deals with the fixed effects. Most of its properties follow from this."""

    #: They are estimated anew at each quantile.
    FREE = auto()
    #: They are shifts that all quantiles share, and an intercept carries the quantile's level.
    SHIFTS = auto()
    #: They are shared shifts that a penalty pulls towards zero.
    SHRUNKEN = auto()
    #: They are removed by least squares from a transformation of the outcome.
    LINEAR = auto()
    #: They are allowed for without being estimated, through each unit's mean regressors.
    POOLED = auto()
    #: Each unit has a quantile regression of its own, whose fitted values are pooled.
    UNIT_REGRESSIONS = auto()
    #: Each unit has a quantile regression of its own, whose slopes are averaged.
    UNIT_SLOPES = auto()

    @property
    def incidental(self) -> bool:
        """Whether estimating the fixed effects brings a bias to correct, even with no lags."""
        return self not in (Kind.LINEAR, Kind.POOLED, Kind.UNIT_SLOPES)

    @property
    def conditional(self) -> bool:
        """Whether the fit is a quantile of the outcome, so that it can be predicted."""
        return self is not Kind.LINEAR

    @property
    def shared_effects(self) -> bool:
        """Whether the fixed effects are the same at every quantile."""
        return self in (Kind.SHIFTS, Kind.SHRUNKEN)

    @property
    def absorbs(self) -> bool:
        """Whether the fixed effects take up singletons and regressors that are fixed in a unit."""
        return self is not Kind.SHRUNKEN

    @property
    def pools_units(self) -> bool:
        """Whether units are pooled. That keeps singletons, and rules out a lagged outcome."""
        return self is Kind.POOLED

    @property
    def unit_regressions(self) -> bool:
        """Whether each unit has its own regression. Period effects then bring no bias."""
        return self in (Kind.UNIT_REGRESSIONS, Kind.UNIT_SLOPES)

    @property
    def common_slopes(self) -> bool:
        """Whether one set of slopes is fitted to all units, as checks on residuals assume."""
        return self is not Kind.UNIT_SLOPES


@dataclass(frozen=True)
class Accepts:
    """What a user may ask of an estimator, and what it needs of the formula.

    Attributes
    ----------
    options
        Its arguments of ``quantreg`` and ``fit``, besides those that every estimator has.
    corrections
        Its values of ``bias_corrected(method)``.
    cov_type
        Its default covariance.
    plug_in_lags
        The autocovariances in its source paper's plug-in covariance, or None if it has none.
    instruments
        Whether the formula may, or must, have instruments.
    unit
        Whether the unit must be known, or must be a fixed effect in the formula.
    needs_time
        Whether every observation must have a period.
    """

    options: tuple[str, ...] = ()
    corrections: tuple[str, ...] = ("jackknife",)
    cov_type: str = "cluster"
    plug_in_lags: int | None = None
    instruments: Literal["refused", "allowed", "required"] = "refused"
    unit: Literal["optional", "known", "fixed effect"] = "fixed effect"
    needs_time: bool = False


@dataclass(frozen=True)
class Tuning:
    """The options of a fit. None asks for the default, and `paper` for the source's constants.

    `slack` lets a fit that only serves another stop this many standard errors from its optimum.
    """

    bandwidth: float | None = None
    paper: bool = False
    kernel: int | None = None
    lags: int | None = None
    penalty: float | None = None
    maxiter: int | None = None
    tol: float | None = None
    slack: float = 0.0


@dataclass(frozen=True)
class Estimate:
    """One quantile's fit.

    `params` has a place for every regressor, zero for those left out. `score` is the loss's slope
    at each observation. `tuning` has the defaults filled in, and `tied` is the share of
    observations that lie on the fit beyond those it must pass through. An estimator that must
    remember more has a subclass in its own file.
    """

    q: float
    params: Floats
    resid: Floats
    score: Floats
    tuning: Tuning
    converged: bool = True
    tied: float = 0.0


class Influence(NamedTuple):
    """Each observation's influence on the coefficients: p arrays, each valid until the next.

    `curvature` is each observation's part of the density estimate behind each standard error. The
    fewer carry it, the wider the interval. `offset` is added to a plug-in covariance.
    """

    rows: Iterable[Floats]
    curvature: Iterable[Floats] = ()
    offset: Floats | float = 0.0


class Prepared(NamedTuple):
    """The data that an estimator works on, with the names of its columns and its fixed effects.

    A fixed effect named None is the period's. An estimator may add columns after the formula's,
    such as Mundlak's means. `added` maps each of them to the fixed effect within which it is
    constant.
    """

    data: PanelData
    names: Sequence[str]
    effects: Sequence[str | None]
    added: Mapping[str, str] = MappingProxyType({})


class Estimator:
    """A method bound to a sample. It holds the work that all quantiles share.

    A subclass supplies `fit_one` (or `fit`, if it fits quantiles jointly) and `influence`, and
    `bias` if it lists the analytical correction.

    Attributes
    ----------
    factors, effects
        The factors, if any, and the layout of the fixed effects with each unit's loadings.
    within
        Least squares on `effects`, or None if the model has none.
    basis, layout
        The regressors made orthonormal net of `effects`, and `effects` with those as its slopes.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    #: What a coefficient is, for the summary.
    meaning: ClassVar[str] = (
        "the effect on the quantile of {outcome}, given the regressors{effects}"
    )
    kind: ClassVar[Kind] = Kind.FREE
    accepts: ClassVar[Accepts] = Accepts()
    #: The location and scale coefficients, if those of every quantile are made of them.
    component_names: ClassVar[tuple[str, ...]] = ()

    def __init__(self, sample: PanelData) -> None:
        self.sample = sample
        self.weights = sample.weights
        self.factors = self._fit_factors()
        self.effects = self.factors.orthonormal if self.factors else sample.layout
        self.within = None
        if self.effects.units is not None and self.kind.absorbs:
            self.within = self._least_squares_on_effects()
        self.basis = orthonormalize(
            sample.regressors if self.kind.absorbs else self.regressors, self.weights, self.within
        )
        self.layout = replace(self.effects, x=self.basis.x)

    def _fit_factors(self) -> FactorFit | None:
        return fit_factors(self.sample) if self.sample.factor_rule else None

    def _least_squares_on_effects(self) -> BlockSolve:
        return BlockSolve(self.effects, self.weights)

    def factors_at(self, estimate: Estimate) -> FactorFit | None:
        """Return the factors of one quantile. Only those estimated jointly differ among them."""
        return self.factors

    def effects_at(self, estimate: Estimate) -> Layout:
        """Return the fixed effects and orthonormal factors of one quantile."""
        return self.effects

    @classmethod
    def prepare(cls, data: PanelData, terms: Sequence[str], effects: Sequence[str]) -> Prepared:
        """Recast the formula's data, once: subpanels and resamples are taken from the result."""
        return Prepared(data, ["Intercept", *terms] if cls.kind.shared_effects else terms, effects)

    @classmethod
    def unusable(cls, data: PanelData) -> dict[str, Bools]:
        """Mark the observations of the units whose own regression cannot be run, by reason."""
        return {}

    @property
    def has_unit_parameters(self) -> bool:
        """Whether something is estimated from each unit's own few observations."""
        return self.sample.absorbs_unit

    @property
    def on_a_line(self) -> bool:
        """Whether the coefficients of all quantiles lie on one line, so that two say it all."""
        return bool(self.component_names)

    @property
    def solves_equations(self) -> bool:
        """Whether it finds a root of instrumented quantile equations, and minimises no loss."""
        return False

    def time_ranks(self) -> Ints:
        """Return each observation's place in its unit, by which the jackknife halves it."""
        assert self.sample.units is not None
        return self.sample.units.ranks()

    def __reduce__(self) -> tuple[type["Estimator"], tuple[PanelData]]:
        return type(self), (self.sample,)

    @cached_property
    def regressors(self) -> Floats:
        """The columns that `Estimate.params` multiplies."""
        if self.kind.shared_effects:
            return np.vstack([np.ones(len(self.weights)), self.sample.regressors])
        return self.sample.regressors

    @property
    def kept(self) -> Bools:
        """Which of `regressors` are in the fit."""
        return np.append(True, self.basis.kept) if self._adds_intercept else self.basis.kept

    @property
    def absorbed(self) -> Bools:
        """Which of `regressors` are out because the fixed effects leave nothing of them."""
        return (
            np.append(False, self.basis.absorbed) if self._adds_intercept else self.basis.absorbed
        )

    @property
    def min_rows(self) -> int:
        """The fewest observations with which a unit tells anything about the slopes."""
        return self.effects.block_size + 1 if self.kind.absorbs and self.sample.absorbs_unit else 1

    @property
    def _adds_intercept(self) -> bool:
        """Whether there is an intercept that the basis does not hold."""
        return self.kind.shared_effects and self.kind.absorbs

    def identified_as_in(self, whole: Bools) -> Bools:
        """Say which coefficients mean the same here as in a sample whose basis kept `whole`."""
        lost = whole & ~self.basis.kept
        level = [not self.sample.regressors[lost].any()] if self._adds_intercept else []
        return np.append(level, ~self.basis.collinear[:, lost].any(axis=1)).astype(bool)

    @cached_property
    def least_squares(self) -> tuple[Floats, Floats]:
        """The least-squares coefficients on the basis, and the residuals."""
        self.require_residuals()
        return self.mean_regression.coefficients, self.mean_regression.resid

    def require_residuals(self) -> None:
        """Raise if least squares fits the outcome exactly."""
        resid = self.mean_regression.resid
        original = self.sample.outcome
        low = original.min()
        high = original.max()
        if low == high or np.abs(resid).max() <= 1e-11 * (high - low) + 1e-14 * max(-low, high):
            raise EstimationError(
                "The regressors and fixed effects fit the outcome exactly, so it has no "
                "distribution left to take quantiles of. Use an outcome that varies, more "
                "observations or fewer terms."
            )

    @cached_property
    def mean_regression(self) -> MeanRegression:
        """Least squares, or 2SLS, with the same fixed effects."""
        return MeanRegression(self.sample, self.within, self.basis)

    @property
    def mean_counterpart(self) -> MeanRegression:
        """What ``least_squares()`` reports."""
        return self.mean_regression

    @property
    def dynamic_regression(self) -> MeanRegression:
        """The mean regression whose Nickell bias this estimator's follows most closely."""
        return self.mean_regression

    def fit(self, quantiles: Sequence[float], tunings: Sequence[Tuning]) -> list[Estimate]:
        """Estimate each quantile with its own tuning."""
        pairs = list(zip(quantiles, tunings, strict=True))
        return map_threads(lambda pair: self.fit_one(*pair), pairs, len(self.weights))

    @classmethod
    def fit_each(
        cls,
        estimators: Sequence[Self],
        quantiles: Sequence[float],
        tunings: Sequence[Sequence[Tuning]],
    ) -> list[list[Estimate]]:
        """Fit several samples, as `fit` would each. A subclass may do that faster."""
        pairs = zip(estimators, tunings, strict=True)
        return [estimator.fit(quantiles, tuning) for estimator, tuning in pairs]

    def fit_one(self, q: float, tuning: Tuning) -> Estimate:
        """Estimate one quantile."""
        raise NotImplementedError

    def draw_tuning(self, estimate: Estimate) -> Tuning | None:
        """Return how to fit a bootstrap draw whose repeated units are merged into weights.

        None says that a weight of two is not the same as two copies, or that it is not known to be.
        """
        return None

    def influence(self, estimate: Estimate, plug_in: bool = False) -> Influence:
        """Return each observation's influence; with `plug_in`, by the source paper's formula."""
        raise NotImplementedError

    def bias(self, estimate: Estimate) -> Statistic:
        """Return the leading bias."""
        raise NotImplementedError

    def factor_bias(self, estimate: Estimate) -> Statistic | None:
        """Return the bias that comes from estimating the factors, if any are."""
        return None

    def with_known_effects(self, net: Floats) -> "Estimator | None":
        """Return what this would be, were the outcome `net` of its true fixed effects known.

        None says that it would estimate the conditional quantile's own slopes.
        """
        return None

    def components(self) -> list[tuple[Floats, Influence]]:
        """Return the coefficient vectors named in `component_names`, each with its influence."""
        return []

    def unit_slopes(self, estimate: Estimate) -> Floats | None:
        """Return each unit's own slopes, (p, N), if it has any."""
        return None

    def scale_multiple(self, estimate: Estimate) -> float:
        """Return the multiple of the scale coefficients in an estimate that lies on a line."""
        raise NotImplementedError

    def effect_equations(self, estimate: Estimate) -> tuple[Floats, Floats]:
        """Return each observation's slope and term in the equations that set the fixed effects.

        A unit has too few observations for a density of its own, so the slope is the weight times
        one Gaussian kernel density of all the residuals, with Silverman's bandwidth.
        """
        width = self.sample.bandwidth(estimate.resid, 1 / 5)
        kernel = np.exp(-0.5 * (estimate.resid / width) ** 2) / (width * np.sqrt(2 * np.pi))
        return self.weights * (self.weights @ kernel / len(kernel)), estimate.score

    def instrument_equations(
        self, estimate: Estimate, instruments: Floats
    ) -> tuple[Floats, Floats]:
        """Return the equations that valid `instruments`, (m, n), would satisfy at an estimate.

        Returns
        -------
        terms : (m, n) array
            Each observation's term in each equation.
        jacobian : (m, p) array
            How fast each equation's sum falls as each coefficient rises.
        """
        raise NotImplementedError

    def diagnose(self, estimate: Estimate) -> Iterator[Diagnostic]:
        """Yield the checks and notes that only this estimator has."""
        return iter(())

    def other_roots(self, estimate: Estimate, errors: Floats) -> Iterator[Floats]:
        """Yield other coefficients that fit as well, and are distinct given standard `errors`."""
        return iter(())

    def shifted_resid(self, estimate: Estimate, params: Floats) -> Floats:
        """Return the residuals at other coefficients, with the fixed effects following them."""
        change = (params - estimate.params) @ self.regressors
        if self.within is not None and not self.kind.shared_effects:
            change = change - self._given_factors(estimate).fit(change).fitted
        return estimate.resid - change

    def _given_factors(self, estimate: Estimate) -> BlockSolve:
        """Return least squares on the fixed effects and loadings, with the factors held."""
        effects = self.effects_at(estimate)
        if self.within is not None and effects is self.effects:
            return self.within
        return BlockSolve(effects, self.weights)

    def decompose(
        self, estimate: Estimate, params: Floats, resid: Floats
    ) -> tuple[Floats, list[Floats]]:
        """Return the loadings, (k, N), or the first fixed effect, and each further one's values.

        Further effects average zero, and period effects are orthogonal to the factors.
        """
        factors = self.factors_at(estimate)
        layout = factors.layout if factors else self.effects
        total = self.sample.outcome - resid - params @ self.regressors
        if (slopes := self.unit_slopes(estimate)) is not None and self.sample.units:
            deviations = self.sample.units.spread(slopes - estimate.params[:, None])
            total -= (deviations * self.regressors).sum(axis=0)
        values = layout.split(self._given_factors(estimate).fit(total).shared)[1:]
        for codes, value in zip(layout.effects, values, strict=True):
            common = factors.shiftable(codes) if factors else layout.row_factors
            table = np.zeros((len(common), len(value)))
            table[:, codes] = common
            root = np.sqrt(np.bincount(codes, self.weights))
            value -= np.linalg.lstsq((table * root).T, value * root, rcond=None)[0] @ table
            total = total - value[codes]
        loadings = BlockSolve(layout.without_effects, self.weights).regress(total)[1]
        if not self.sample.absorbs_unit:
            return loadings + values[0], values[1:]
        return (factors.in_own_units(loadings) if factors else loadings), values
