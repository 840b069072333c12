import numpy as np
import pytest

from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups
from panelformula.linalg.layout import Layout
from tests.support import dummies, hold_equations


@pytest.mark.parametrize("factors", ["constant", "common", "by row"])
@pytest.mark.parametrize("levels", [(), (5, 5), (100,), (5, 100, 4)])
@pytest.mark.parametrize("held", ["dense", "filled", "banded", "sparse"])
def test_block_solve_is_least_squares_with_dummies(factors, levels, held, monkeypatch):
    hold_equations(monkeypatch, held)
    rng, units = np.random.default_rng(0), Groups(np.full(30, 12))
    x, y, w = rng.normal(size=(3, 360)), rng.normal(size=360), rng.uniform(0.1, 2, 360)
    codes = tuple(rng.integers(count, size=360) for count in levels)
    layout, paths = Layout(x, units, None, codes, levels), np.ones((1, 360))
    if factors != "constant":
        paths = (
            np.tile(rng.normal(size=(2, 12)), 30)
            if factors == "common"
            else rng.normal(size=(2, 360))
        )
        layout = layout.with_factors(paths)
    own = [dummies(units.codes) * path[:, None] for path in paths]
    design = np.hstack([x.T, *own, *map(dummies, codes)])
    found = np.linalg.lstsq(design * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=None)[0]
    np.testing.assert_allclose(BlockSolve(layout, w).fit(y).fitted, design @ found, atol=1e-8)
