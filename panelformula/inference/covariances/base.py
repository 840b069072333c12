"""What every value of ``cov_type=`` has in common, and what each must supply."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from panelformula._typing import Bools, Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.inference.influence import Clusters, Combination
from panelformula.inference.resampling import Bootstrap
from panelformula.linalg.groups import constant_within
from panelformula.linalg.products import inner

#: Redoes every step on each of several samples. Returns (samples, K, p), with NaN where a
#: coefficient is not identified.
Refit = Callable[[Sequence[PanelData]], Floats]


class Request(NamedTuple):
    """A fit's options that bear on its covariance.

    `groups` are the codes of ``cluster=``, or else of the unit, and `by` names them.
    """

    groups: Sequence[Ints]
    by: str
    lags: int | None
    bootstrap: Bootstrap


@dataclass(frozen=True)
class Uncertainty:
    """The sampling error of K vectors of p coefficients.

    Attributes
    ----------
    blocks
        Each vector's own covariance, (K, p, p).
    joint
        Takes the positions of k vectors, and returns their joint covariance, (k, p, k, p).
    df, joint_df
        The degrees of freedom of each coefficient's t distribution, (K, p), and of joint tests.
    narrow
        Which coefficients, (K, p), rest on one or two cells, in the sample or in a part of it.
    repaired
        Whether a covariance came out indefinite and was mended.
    draws, failed
        The bootstrap's estimates, (draws, K, p), NaN where a draw cannot identify a coefficient;
        and how many draws gave nothing, by reason.
    """

    blocks: Floats
    joint: Callable[[Ints], Floats]
    df: Floats
    joint_df: float
    narrow: Bools
    repaired: bool = False
    draws: Floats | None = None
    failed: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, cov: Floats, df: Floats | float, joint_df: float, **fields: Any) -> Self:
        """Take the whole joint covariance, (K, p, K, p)."""
        shape = cov.shape[:2]
        fields.setdefault("narrow", np.zeros(shape, dtype=bool))
        blocks = np.einsum("kpkq->kpq", cov)
        return cls(blocks, partial(_select, cov), np.full(shape, df, float), joint_df, **fields)

    @classmethod
    def side_by_side(cls, parts: Sequence[Self], joint: Callable[[Ints], Floats]) -> Self:
        """Join vectors that were measured apart. `joint` must pickle, and runs only on demand."""
        return cls(
            np.concatenate([part.blocks for part in parts]),
            joint,
            np.concatenate([part.df for part in parts]),
            min(part.joint_df for part in parts),
            np.concatenate([part.narrow for part in parts]),
            any(part.repaired for part in parts),
        )

    @property
    def cov(self) -> Floats:
        """The joint covariance of all the vectors, (K, p, K, p)."""
        return self.among(np.arange(len(self.blocks)))

    @property
    def errors(self) -> Floats:
        """The standard errors, (K, p)."""
        return np.sqrt(np.einsum("kpp->kp", self.blocks))

    def among(self, vectors: Ints) -> Floats:
        """Return the joint covariance of the vectors at these positions, (k, p, k, p)."""
        return self.blocks[vectors, :, None] if len(vectors) == 1 else self.joint(vectors)

    def plus(self, noise: Floats | float) -> Self:
        """Add the covariance, (K, p, K, p), of an independent source of error."""
        if not isinstance(noise, np.ndarray):
            return self
        cov = self.cov + noise
        return replace(self, blocks=np.einsum("kpkq->kpq", cov), joint=partial(_select, cov))


def _select(cov: Floats, vectors: Ints) -> Floats:
    return cov[vectors][:, :, vectors]


class Covariance:
    """A way to turn influences into standard errors. A subclass supplies `estimate`."""

    name: ClassVar[str]
    #: How many columns ``cluster=`` may name.
    most_clusters: ClassVar[int] = 0
    #: Whether influences follow the source paper's formula, which only some estimators have.
    plug_in: ClassVar[bool] = False
    #: Whether it refits on resampled units, and so needs no influences.
    resamples: ClassVar[bool] = False
    #: Whether ``lags=`` is its own option, and whether it needs the period column.
    takes_lags: ClassVar[bool] = False
    needs_time: ClassVar[bool] = False

    def __init__(self, data: PanelData, request: Request) -> None:
        self.data = data
        self.request = request
        #: What influences are summed over. Without clusters, each observation stands alone.
        self.clusters = Clusters(len(data.outcome), request.groups if self.most_clusters else ())

    @cached_property
    def groupings(self) -> Sequence[Ints]:
        """Each way in which observations are grouped so that errors may be dependent."""
        return self.request.groups

    @cached_property
    def independent_clusters(self) -> Ints:
        """The clusters whose signs a joint test flips: the grouping that has the most."""
        if not self.request.groups:
            return np.arange(len(self.data.outcome))
        return max(self.request.groups, key=lambda codes: (codes.max(), np.bincount(codes).min()))

    def are_periods(self, codes: Ints) -> bool:
        """Say whether a grouping keeps all the observations of each period together."""
        return self.data.periods is not None and constant_within(self.data.periods, codes)

    @property
    def allows_common_shocks(self) -> bool:
        """Whether observations of one period may be correlated across units."""
        return any(map(self.are_periods, self.groupings))

    def estimate(self, combination: Combination, refit: Refit) -> Uncertainty:
        """Return the sampling error of the combined estimate."""
        raise NotImplementedError

    def describe(self) -> str:
        """Say how the standard errors are made, for a summary."""
        return self.name

    def label(self) -> str:
        """Say the same in a word or two, for a table."""
        return self.name


def cluster_cov(sums: Floats) -> Floats:
    r"""Return the cluster-robust covariance (Liang and Zeger 1986).

    .. math:: V = \frac{G}{G - 1} \sum_g \psi_g \psi_g'

    Parameters
    ----------
    sums : (..., n_clusters) array
        Each cluster's summed influence, :math:`\psi_g`. The result has the other axes twice.
    """
    n_clusters = sums.shape[-1]
    flat = sums.reshape(-1, n_clusters)
    cov = inner(flat, flat) * (n_clusters / max(n_clusters - 1, 1))
    return cov.reshape(sums.shape[:-1] * 2)


def repair(cov: Floats, fallback: Floats) -> bool:
    """Make a covariance, (K, p, K, p), positive semi-definite in place, and say if it was not.

    In each vector's own block, negative eigenvalues become zero (Cameron, Gelbach and Miller 2011).
    That alone can leave a standard error near zero, so no variance then stays below the fallback's.
    """
    repaired = False
    for k in range(len(cov)):
        floors = fallback[k, :, k].diagonal()
        scale = np.sqrt(np.where(floors > 0, floors, 1.0))
        values, vectors = np.linalg.eigh(cov[k, :, k] / np.outer(scale, scale))
        if values[0] < -1e-9 * abs(values[-1]):
            block = (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)
            cov[k, :, k] = block + np.diag(np.maximum(floors - block.diagonal(), 0))
            repaired = True
    return _repair_across(cov) or repaired


def _repair_across(cov: Floats) -> bool:
    """Do the same for the covariance between the vectors, leaving each one's own as it is.

    A negative eigenvalue changes sign. Zero would claim that some contrast has no error at all.
    """
    n_vectors, n_terms = cov.shape[:2]
    if n_vectors == 1:
        return False
    scale = np.sqrt(np.einsum("kpkp->kp", cov).clip(0.0)).ravel()
    scale[scale == 0] = 1.0
    joint = cov.reshape(len(scale), -1) / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(joint)
    if values[0] >= -1e-12 * values[-1]:
        return False
    raised = (vectors * np.abs(values)) @ vectors.T
    spans = [slice(k * n_terms, (k + 1) * n_terms) for k in range(n_vectors)]
    restore = block_diag(
        *(_power(joint[span, span], 0.5) @ _power(raised[span, span], -0.5) for span in spans)
    )
    cov[...] = (restore @ raised @ restore.T * np.outer(scale, scale)).reshape(cov.shape)
    return True


def _power(matrix: Floats, exponent: float) -> Floats:
    """Raise a symmetric matrix to a power, on the directions in which it is positive."""
    values, vectors = np.linalg.eigh(matrix)
    used = values > 1e-14 * values[-1]
    return (vectors[:, used] * values[used] ** exponent) @ vectors[:, used].T
