from itertools import product

import numpy as np
import pytest
from scipy import stats

from panelformula.inference import few_clusters
from panelformula.inference.few_clusters import effective_count, sign_flip_pvalue, squared_t_pvalue


@pytest.mark.parametrize("n_restrictions", [2, 8, 30])
def test_three_cumulants_give_the_tail_of_all_the_flips(n_restrictions):
    rng = np.random.default_rng(n_restrictions)
    scores = rng.normal(size=(n_restrictions, 15)) * rng.uniform(0.5, 2, 15)
    totals = scores @ np.array(list(product([-1, 1], repeat=15))).T
    gram = scores @ scores.T
    ridge = few_clusters._RIDGE * gram.diagonal().mean() * np.eye(n_restrictions)
    order = np.argsort(-np.einsum("rb,rb->b", totals, np.linalg.solve(gram + ridge, totals)))
    far, *near = (
        sign_flip_pvalue(totals[:, order[int(level * len(order))]], scores, np.eye(n_restrictions))
        for level in (0.01, 0.05, 0.2)
    )
    np.testing.assert_allclose(near, [0.05, 0.2], atol=0.01)
    # The flips are bounded and the chi-square is not, so far out it errs on the safe side.
    assert 0.008 < far < 0.02


def test_no_p_value_is_smaller_than_the_flips_allow():
    assert sign_flip_pvalue(np.full(2, 80.0), np.ones((2, 8)), np.eye(2)) == 2 / 2**8


def test_flips_do_not_depend_on_how_the_restrictions_are_written():
    rng = np.random.default_rng(0)
    scores = rng.normal(0.2, 1, (4, 30))
    mix = rng.normal(size=(6, 4)) * np.logspace(-6, 6, 6)[:, None]
    expected = sign_flip_pvalue(scores.sum(axis=1), scores, np.eye(4))
    rewritten = sign_flip_pvalue(mix @ scores.sum(axis=1), mix @ scores[:, ::-1], mix @ mix.T)
    assert rewritten == pytest.approx(expected)


def test_squared_t_statistics_are_chi_square_when_independent():
    effect = np.array([1.0, -2.0, 0.5])
    pvalue = squared_t_pvalue(effect, np.eye(3), np.full(3, np.inf), np.inf, 3)
    assert pvalue == pytest.approx(stats.chi2.sf(effect @ effect, 3))


def test_squared_t_statistics_hold_their_size_with_more_restrictions_than_clusters():
    rng = np.random.default_rng(0)
    clusters = rng.normal(size=(1000, 20, 15)) + 0.7 * rng.normal(size=(1000, 1, 15))
    pvalues = [
        squared_t_pvalue(draw.mean(axis=1), np.cov(draw) / 15, np.full(20, 14.0), 14.0, 20)
        for draw in clusters
    ]
    assert 0.03 < np.mean(np.less(pvalues, 0.05)) < 0.08


def test_kish_counts_equal_clusters_in_full():
    counts = effective_count(np.array([[2.0, 2, 2, 2], [1, 0, 0, 0], [3, 1, 0, 0]]))
    np.testing.assert_allclose(counts, [4, 1, 1.6])
