import numpy as np
import pytest

from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups
from panelformula.linalg.layout import Layout, Stack, group_into_stacks
from panelformula.smoothing.kernels import KERNELS
from panelformula.solvers.check_loss import check_loss
from panelformula.solvers.interior import interior_point
from panelformula.solvers.smoothed import SmoothedSolver, Start
from tests.support import linear_program

Q = 0.3
KINDS = {
    "pooled": {"pooled": True},
    "unit": {},
    "three effects": {"levels": (4, 3)},
    "many levels": {"levels": (33,)},
    "factors": {"levels": (4,), "factors": 2},
    "no slopes": {"levels": (4,), "slopes": 0},
}


def problem(seed, levels=(), factors=0, slopes=2, pooled=False):
    """An unbalanced, weighted panel, whose size and scale depend on the seed."""
    rng = np.random.default_rng(seed)
    units = Groups(rng.integers(8, 15, size=14 + seed))
    n = int(units.sizes.sum())
    layout = Layout(
        rng.normal(size=(slopes, n)),
        None if pooled else units,
        rng.normal(size=(factors, n)) if factors else None,
        tuple(rng.permutation(n) % count for count in levels),
        levels,
    )
    weights = rng.uniform(0.5, 1.5, n)
    return layout, 100.0 ** (seed - 2) * rng.standard_t(3, n), weights / weights.mean()


def stacked(problems):
    layouts, y, weights = zip(*problems, strict=True)
    return Stack.of(layouts), np.concatenate(y), np.concatenate(weights)


def optimum(layout, y, weights):
    columns = [layout.x, *(np.eye(c.max() + 1)[:, c] for c in layout.effects)]
    if layout.units:
        own = np.eye(layout.units.count)[:, layout.units.codes]
        columns += [own * factor for factor in layout.row_factors]
    scale = np.abs(y).mean()
    return scale * linear_program(np.vstack(columns).T, y / scale, Q, weights)


@pytest.mark.parametrize("kind", KINDS)
def test_each_problem_reaches_its_own_linear_programs_optimum(kind):
    problems = [problem(seed, **KINDS[kind]) for seed in range(4)]
    stack, y, weights = stacked(problems)
    found = interior_point(stack, y, Q, weights).unstack(stack)
    for each, solution in zip(problems, found, strict=True):
        assert solution.converged
        assert each[2] @ check_loss(solution.resid, Q) == pytest.approx(optimum(*each), rel=1e-8)


@pytest.mark.parametrize("maxiter", [None, 6])
@pytest.mark.parametrize("kind", KINDS)
def test_each_problem_descends_as_it_would_alone(kind, maxiter):
    problems, starts = [problem(seed, **KINDS[kind]) for seed in range(4)], []
    for layout, y, weights in problems:
        exact = interior_point(layout, y, Q, weights)
        starts.append(Start(Q, 0.7 * np.abs(y).mean(), exact.resid, exact.shared))
    stack, _, weights = stacked(problems)
    [end] = SmoothedSolver(stack, weights, KERNELS[4]).solve([Start.stacked(starts)], None, maxiter)
    for (layout, _, weights), start, found in zip(
        problems, starts, end.unstack(stack), strict=True
    ):
        [alone] = SmoothedSolver(layout, weights, KERNELS[4]).solve([start], None, maxiter)
        assert found.converged == alone.converged and (maxiter or found.converged)
        np.testing.assert_allclose(found.resid, alone.resid, atol=1e-5 * start.bandwidth)


def test_one_indefinite_problem_leaves_the_others_solved():
    problems = [problem(seed, levels=(4,)) for seed in range(3)]
    stack, y, weights = stacked(problems)
    weights[stack.problem_rows.codes == 1] *= -1
    block = BlockSolve(stack, weights)
    assert block.failed.tolist() == [False, True, False]
    fitted = stack.problem_rows.split(block.fit(y).fitted)
    for j in (0, 2):
        layout, own_y, own_weights = problems[j]
        np.testing.assert_allclose(fitted[j], BlockSolve(layout, own_weights).fit(own_y).fitted)


def test_only_small_and_like_layouts_are_stacked():
    like = [problem(seed)[0] for seed in range(4)]
    odd, large = problem(0, slopes=1)[0], Layout(np.ones((1, 20_000)))
    found = group_into_stacks([odd, *like, *[large] * 4])
    assert found == [[0], [1, 2, 3, 4], [5], [6], [7], [8]]
    assert group_into_stacks([problem(0, slopes=80)[0]] * 4) == [[0], [1], [2], [3]]
