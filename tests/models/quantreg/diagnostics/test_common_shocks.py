from dataclasses import replace

import pytest

import panelformula as pfm
from tests.replication.monte_carlo import repeat
from tests.replication.research_designs import Design

SOUND = Design("", 200, 10, 0.5, shocks="absorbed", slope=0.0)


def share_warned(design, panels):
    def experiment(rng):
        result = pfm.quantreg(design.formula, design.draw(rng), estimator="exact").fit()
        return any("Common shocks" in each for each in result.caveats)

    return repeat(experiment, panels, seed=0).mean()


def test_a_short_panel_shows_shocks_that_period_effects_leave():
    assert share_warned(replace(SOUND, shocks="loadings"), 40) >= 0.9


@pytest.mark.parametrize(
    "changes",
    [
        {"serial": 0.7, "scales": 0.7, "errors": "t(3)"},
        {"regressor": "staggered", "gaps": True},
        {"lag": 0.7, "units": 1000},
        {"wrong": "feedback", "units": 600},
    ],
)
def test_dynamics_are_not_taken_for_common_shocks(changes):
    assert share_warned(replace(SOUND, **changes), 20) <= 0.05
