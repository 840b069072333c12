"""The ``factors=`` argument in all its forms."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

from panelformula._errors import OptionError
from panelformula._options import (
    as_python,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    is_several,
    read_list,
)
from panelformula.data.panel_data import FactorRule

# The words for a count, and the number of factors that each leaves to be estimated.
_WORDS = {"auto": None, "averages": 0}


@dataclass(frozen=True)
class Factors:
    """How `quantreg` finds the common factors that each unit loads on.

    Parameters
    ----------
    count : int, "auto" or "averages"
        The number of factors to estimate, besides the unit's intercept and any observed factors.
        "auto" counts them. "averages" is for ``estimator="mean-group"``, and uses each period's
        cross-sectional averages of the outcome and the regressors.
    method : {"auto", "means", "joint"}
        "means" takes principal components of the regressors' period means (Chen 2024). "joint"
        estimates factors, loadings and slopes together (Ando and Bai 2020). "auto" uses the means,
        unless they cannot give `count` factors or, if the count is "auto" too, they miss one that
        moves the slopes.
    observed : list of str
        Columns to use as factors, such as a trend or an oil price.
    unit_intercept : bool
        Give each unit an intercept, and centre the period means.
    standardize : bool
        For the means. Divide each period mean by its regressor's noise, which frees the count
        from units of measure.
    threshold : float, optional
        For the means, the eigenvalue above which "auto" counts a factor. By default
        ``min(N, T) ** (-1/3)``.

    Notes
    -----
    The means are fast, and need no strong factor in the outcome. But they give no more factors than
    there are regressors, and none whose loadings in the regressors average zero. Joint estimation
    finds any factor that is strong in the outcome, and its factors may differ across quantiles.
    Either way, factors are defined only up to rotation: read their number and their span, and not
    each one's sign or size.

    ``Factors(2, unit_intercept=False, standardize=False)`` is Chen's (2024) estimator as printed,
    whose results change with the regressors' units and origin.

    References
    ----------
    Ando, T. and Bai, J. (2020). Quantile co-movement in financial markets: a panel quantile model
    with unobserved heterogeneity. *Journal of the American Statistical Association* 115, 266-279.

    Chen, L. (2024). Two-step estimation of quantile panel data models with interactive fixed
    effects. *Econometric Theory*.

    Examples
    --------
    A trend for each unit, and as many further factors as the data show. The truth is one.

    >>> import panelformula as pfm
    >>> data = pfm.simulate.chen(n_units=60, n_periods=40, seed=0)
    >>> factors = pfm.Factors("auto", observed=["time"])
    >>> pfm.quantreg("y ~ x1 + x2 + x3 | id", data, factors=factors).fit(0.5).n_factors
    1
    """

    count: int | str = "auto"
    _: KW_ONLY
    method: str = "auto"
    observed: Sequence[str] = ()
    unit_intercept: bool = True
    standardize: bool = True
    threshold: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.count, str) or self.count not in _WORDS:
            check_count('The count of factors, unless "auto" or "averages",', self.count)
        check_choice("The factors' method", self.method, ("auto", "means", "joint"))
        observed = read_list("observed", self.observed)
        if not all(isinstance(name, str) for name in observed):
            raise OptionError(f"Observed factors must be column names; got {self.observed!r}.")
        object.__setattr__(self, "observed", tuple(dict.fromkeys(observed)))
        check_flag("unit_intercept", self.unit_intercept)
        check_flag("standardize", self.standardize)
        if self.threshold is not None:
            check_positive("threshold", self.threshold)
        if self.count == "averages" and self.method != "auto":
            raise OptionError("The averages are not estimated, so they take no method=. Remove it.")
        if self.method == "joint" and (self.threshold is not None or not self.standardize):
            raise OptionError(
                'threshold= and standardize= are for the period means, not method="joint". Remove '
                "them."
            )


def factor_rule(factors: Factors | None) -> FactorRule | None:
    """Return the part of the options that travels with the arrays."""
    if factors is None:
        return None
    count = _WORDS[factors.count] if isinstance(factors.count, str) else int(factors.count)
    return FactorRule(count, factors.unit_intercept, factors.standardize, factors.threshold)


def read_factors(factors: Any) -> Factors | None:
    """Return the full form of a count, a word or a list of columns."""
    if factors is None or isinstance(factors, Factors):
        return factors
    if isinstance(factors, Integral) or (isinstance(factors, str) and factors in _WORDS):
        return Factors(as_python(factors))
    if is_several(factors):
        return Factors(0, observed=factors)
    raise OptionError(
        'factors must be a count, "auto", "averages", a list of column names or a Factors(...); '
        f"got {factors!r}."
    )
