"""The ``factors=`` argument in all its forms."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

from panelformula._errors import OptionError
from panelformula._options import check_count, check_flag, check_positive


@dataclass(frozen=True)
class Factors:
    """How `quantreg` finds the common factors that each unit loads on.

    Parameters
    ----------
    count : int or "auto"
        The number of factors to estimate from the regressors' period means, besides the unit's
        intercept and any observed factors. "auto" counts the eigenvalues above `threshold`.
    observed : list of str
        Columns to use as factors, such as a trend or an oil price.
    unit_intercept : bool
        Give each unit an intercept, and centre the period means.
    standardize : bool
        Divide each period mean by its regressor's noise, which frees the count from units.
    threshold : float, optional
        For "auto". By default ``min(N, T) ** (-1/3)``.

    Notes
    -----
    Estimated factors are principal components of the regressors' period means. So there can be no
    more of them than regressors, and a shock that moves only the outcome is not found. They are
    defined only up to rotation: read their number and their span, and not each one's sign or size.

    ``Factors(2, unit_intercept=False, standardize=False)`` is Chen's (2024) estimator as printed,
    whose results change with the regressors' units and origin.

    References
    ----------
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
    observed: Sequence[str] = ()
    unit_intercept: bool = True
    standardize: bool = True
    threshold: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.count, str) or self.count != "auto":
            check_count('The count of factors, unless "auto",', self.count)
        given = self.observed
        names = (
            tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
        )
        if not all(isinstance(name, str) for name in names):
            raise OptionError(f"Observed factors must be column names; got {given!r}.")
        object.__setattr__(self, "observed", tuple(dict.fromkeys(names)))
        check_flag("unit_intercept", self.unit_intercept)
        check_flag("standardize", self.standardize)
        if self.threshold is not None:
            check_positive("threshold", self.threshold)


def read_factors(factors: Any) -> Factors | None:
    """Return the full form of a count, "auto" or a list of columns."""
    if factors is None or isinstance(factors, Factors):
        return factors
    if isinstance(factors, Integral) or (isinstance(factors, str) and factors == "auto"):
        return Factors(factors)  # type: ignore[arg-type]
    if isinstance(factors, list | tuple):
        return Factors(0, observed=factors)
    raise OptionError(
        'factors must be a count, "auto", a list of column names or a Factors(...); got '
        f"{factors!r}."
    )
