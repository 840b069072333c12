"""`Estimates`: labelled values with their sampling error, from which every table is made."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from panelformula._errors import OptionError
from panelformula._options import check_choice, check_flag, check_share
from panelformula._typing import Bools, Floats, Ints
from panelformula.inference import hypotheses
from panelformula.inference.few_clusters import Support, effective_count, sign_flip_pvalue

#: Takes the positions of k vectors, and returns their joint covariance, (k p, k p).
JointCovariance = Callable[[Ints], Floats]
#: Takes r restrictions, (r, K, p), and returns what the clusters behind them offer a joint test.
SupportOf = Callable[[Floats], Support]


@dataclass(frozen=True)
class Estimates:
    """K vectors of p estimates: a vector for each quantile or group, or just one.

    Flattened, they run through the terms of the first vector, then of the second, and so on.

    Attributes
    ----------
    terms
        The names of the p estimates.
    values, errors, df : (K, p) arrays
        The estimates, their standard errors, and the degrees of freedom of their t statistics.
    covariance
        Gives the joint covariance of chosen vectors. It is formed only when someone asks for it.
    joint_df
        The degrees of freedom of that covariance in joint tests.
    axis, labels
        What tells the vectors apart, such as "q", and its value for each. None for a lone vector.
    several
        Whether the user asked for a list, and so gets tables with a column for each vector.
    corrected : bool or (p,) array
        Which terms a bias correction reached.
    draws : (n_draws, K, p) array, optional
        A bootstrap's estimates, NaN where a draw cannot identify a term.
    on_a_line
        Whether all vectors lie on one line, so that the first and the last say all there is.
    support
        Gives the clusters' scores under a hypothesis. Without it, a joint test has only the
        covariance and the degrees of freedom to go by.
    """

    terms: Sequence[str]
    values: Floats
    errors: Floats
    df: Floats
    covariance: JointCovariance
    joint_df: float = np.inf
    axis: str | None = None
    labels: Sequence[Any] = (None,)
    several: bool = False
    corrected: Bools | bool = False
    draws: Floats | None = None
    on_a_line: bool = False
    support: SupportOf | None = None

    @classmethod
    def from_covariance(
        cls, terms: Sequence[str], values: Floats, cov: Floats, df: Floats | float, **fields: Any
    ) -> Self:
        """Take `values`, (K, p) or (p,), with their whole covariance, (K p, K p)."""
        values = np.atleast_2d(values)
        errors = np.sqrt(np.maximum(cov.diagonal(), 0)).reshape(values.shape)
        fields.setdefault("joint_df", float(np.min(df)))
        blocks = partial(_blocks, cov, len(terms))
        return cls(terms, values, errors, np.full(values.shape, df, float), blocks, **fields)

    @classmethod
    def from_influence(
        cls, terms: Sequence[str], values: Floats, influence: Floats, **fields: Any
    ) -> Self:
        r"""Take `values` with the cluster-robust covariance (Liang and Zeger 1986).

        .. math:: V = \frac{G}{G - 1} \sum_g \psi_g \psi_g'

        Parameters
        ----------
        influence : (K, p, n_clusters) or (p, n_clusters) array
            Each cluster's summed influence, :math:`\psi_g`.
        """
        n_clusters = influence.shape[-1]
        flat = influence.reshape(-1, n_clusters)
        cov = n_clusters / (n_clusters - 1) * flat @ flat.T
        support = partial(_influence_support, flat)
        return cls.from_covariance(terms, values, cov, n_clusters - 1.0, support=support, **fields)

    @classmethod
    def from_draws(
        cls, terms: Sequence[str], values: Floats, draws: Floats, df: float = np.inf, **fields: Any
    ) -> Self:
        """Take `values`, (K, p), with the covariance of their bootstrap draws, (n_draws, K, p).

        An estimate that is NaN in some draws gets the variance of the others.
        """
        identified = np.isfinite(draws)
        counts = identified.sum(axis=0)
        means = np.nansum(draws, axis=0) / np.maximum(counts, 1)
        root = np.where(identified, draws - means, 0.0) / np.sqrt(np.maximum(counts - 1, 1))
        errors = np.where(counts > 1, np.linalg.norm(root, axis=0), np.nan)
        covariance = partial(_cross_product, root)
        degrees = np.full(values.shape, df, float)
        return cls(terms, values, errors, degrees, covariance, df, draws=draws, **fields)

    @cached_property
    def cov(self) -> Floats:
        """The joint covariance of all the estimates, (K p, K p)."""
        return self.covariance(np.arange(len(self.values)))

    @property
    def tvalues(self) -> Floats:
        """The estimates over their standard errors, (K, p)."""
        return hypotheses.t_values(self.values, self.errors)

    @property
    def pvalues(self) -> Floats:
        """The two-sided p-values of the hypotheses that each estimate is zero, (K, p)."""
        return hypotheses.p_values(self.tvalues, self.df)

    @property
    def reached(self) -> Bools:
        """Which terms a bias correction reached, (p,)."""
        return np.full(len(self.terms), self.corrected, dtype=bool)

    def vector(self, k: int) -> Self:
        """Return one of the vectors alone."""
        only = slice(k, k + 1)
        return replace(
            self,
            values=self.values[only],
            errors=self.errors[only],
            df=self.df[only],
            covariance=partial(_of_vector, self.covariance, k),
            labels=self.labels[only],
            several=False,
            draws=None if self.draws is None else self.draws[:, only],
            support=self.support and partial(_vector_support, self.support, k, len(self.values)),
        )

    def vectors(self) -> Iterator[Self]:
        """Yield the vectors one by one."""
        return map(self.vector, range(len(self.values)))

    def least_df(self, gradient: Floats | Bools) -> Floats:
        """Return the fewest degrees of freedom among the estimates that each row involves."""
        return np.where(gradient != 0, self.df.ravel(), np.inf).min(axis=1)

    def errors_along(self, gradient: Floats) -> Floats:
        r"""Return the delta method's standard error for each row g of `gradient`, (r, K p).

        .. math:: \sqrt{g' V g}
        """
        variances = np.einsum("rj,rj->r", gradient @ self.cov, gradient)
        return np.sqrt(np.maximum(variances, 0))

    def combine(self, names: Sequence[str], weights: Floats) -> Self:
        """Return the same linear combinations, (r, p), of every vector, with covariance W V W'."""
        vectors = list(self.vectors())
        uses_uncorrected = (weights[:, ~self.reached] != 0).any(axis=1)
        return replace(
            self,
            terms=names,
            values=self.values @ weights.T,
            errors=np.array([vector.errors_along(weights) for vector in vectors]),
            df=np.array([vector.least_df(weights) for vector in vectors]),
            covariance=partial(_of_combinations, self.covariance, weights),
            corrected=~uses_uncorrected & self.reached.any(),
            draws=None if self.draws is None else _combine_draws(self.draws, weights),
            support=self.support and partial(_combination_support, self.support, weights),
        )

    def levels(self, alpha: float, uniform: bool) -> Floats:
        """Return each term's pointwise ``alpha``. A uniform band holds at all vectors together."""
        alpha = check_share("alpha", alpha)
        n_vectors, n_terms = self.values.shape
        if not check_flag("uniform", uniform) or n_vectors == 1:
            return np.full(n_terms, alpha)
        by_term = np.einsum("kplp->pkl", self.cov.reshape(n_vectors, n_terms, n_vectors, n_terms))
        return hypotheses.uniform_alphas(by_term, alpha)

    def bounds(self, levels: Floats, method: str = "t") -> Floats:
        r"""Return the lower and upper confidence limits, (2, K, p), at each term's ``alpha``.

        They are :math:`\hat\theta \pm t_{df, 1 - \alpha / 2} \, se`, or with "percentile" the
        :math:`\alpha / 2` and :math:`1 - \alpha / 2` quantiles of the bootstrap's draws.
        """
        check_choice("method", method, ("t", "percentile"))
        if method == "t":
            half_width = hypotheses.critical_values(levels, self.df) * self.errors
            return np.array([self.values - half_width, self.values + half_width])
        if self.draws is None:
            raise OptionError('Percentile intervals need a fit with cov_type="bootstrap".')
        by_term = [
            np.nanquantile(self.draws[..., j], [alpha / 2, 1 - alpha / 2], axis=0)
            for j, alpha in enumerate(levels)
        ]
        return np.stack(by_term, axis=-1)

    def labelled(self, values: Floats) -> Any:
        """Label K p values as ``params``: a Series by term, or a table with a column a vector."""
        table = np.reshape(values, self.values.shape).T
        if self.several:
            columns = pd.Index(list(self.labels), tupleize_cols=False)
            return pd.DataFrame(table, list(self.terms), columns, copy=True)
        return pd.Series(table[:, 0], list(self.terms), copy=True)

    def index(self) -> pd.Index:
        """Return the labels of the flattened estimates."""
        if not self.several:
            return pd.Index(list(self.terms))
        levels = [self._label_column(), list(self.terms) * len(self.labels)]
        return pd.MultiIndex.from_arrays(levels, names=[self.axis, "term"])

    def _label_column(self) -> pd.Index:
        return pd.Index(list(self.labels), tupleize_cols=False).repeat(len(self.terms))

    def tidy(self, levels: Floats, method: str = "t") -> pd.DataFrame:
        """Return a row for each vector and term, with intervals at each term's ``alpha``."""
        low, high = self.bounds(levels, method)
        table = pd.DataFrame(
            {
                "term": list(self.terms) * len(self.values),
                "estimate": self.values.ravel(),
                "std_error": self.errors.ravel(),
                "statistic": self.tvalues.ravel(),
                "p_value": self.pvalues.ravel(),
                "conf_low": low.ravel(),
                "conf_high": high.ravel(),
                "corrected": np.tile(self.reached, len(self.values)),
            }
        )
        if self.axis:
            table.insert(1, self.axis, self._label_column())
        return table

    def table(self, alpha: float, uniform: bool = False, method: str = "t") -> pd.DataFrame:
        """Return `tidy` at the level that a user asked for."""
        return self.tidy(self.levels(alpha, uniform), method)


def _vector_support(support: SupportOf, k: int, n_vectors: int, matrix: Floats) -> Support:
    return support(matrix * (np.arange(n_vectors) == k)[:, None])


def _combination_support(support: SupportOf, weights: Floats, matrix: Floats) -> Support:
    return support(matrix @ weights)


def _influence_support(influence: Floats, matrix: Floats) -> Support:
    """Impose a hypothesis on influences, (K p, n_clusters), when nothing else is known.

    Each cluster takes the share of an estimate's gap that it has in the estimate's variance.
    """
    flat = matrix.reshape(len(matrix), -1)
    squares = np.square(influence)
    variances = squares.sum(axis=1)
    metric = (flat * variances) @ flat.T

    def flip(gap: Floats) -> float:
        scores = influence + squares * (flat.T @ hypotheses.solve_scaled(metric, gap))[:, None]
        return sign_flip_pvalue(gap, flat @ scores, metric)

    # The squares of normal influences vary, which makes G equal clusters look like G / 3.
    n_effective = 3 * effective_count(np.square(flat @ influence))
    n_clusters = influence.shape[1]
    return Support(np.minimum(n_effective, n_clusters), n_clusters, flip)


def _blocks(cov: Floats, n_terms: int, vectors: Ints) -> Floats:
    rows = (vectors[:, None] * n_terms + np.arange(n_terms)).ravel()
    return cov[np.ix_(rows, rows)]


def _cross_product(root: Floats, vectors: Ints) -> Floats:
    flat = root[:, vectors].reshape(len(root), -1)
    return flat.T @ flat


def _of_vector(covariance: JointCovariance, k: int, vectors: Ints) -> Floats:
    return covariance(vectors + k)


def _of_combinations(covariance: JointCovariance, weights: Floats, vectors: Ints) -> Floats:
    stacked = np.kron(np.eye(len(vectors)), weights)
    return stacked @ covariance(vectors) @ stacked.T


def _combine_draws(draws: Floats, weights: Floats) -> Floats:
    """Combine each draw's terms. A combination is NaN only if a term that it uses is."""
    unidentified = np.isnan(draws) @ (weights != 0).T
    return np.where(unidentified, np.nan, np.nan_to_num(draws) @ weights.T)
