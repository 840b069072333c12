import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from tests.support import fit, same


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("formula", "lost"),
    [
        ("y ~ x + region | id", ["region"]),
        ("y ~ x + I(year**2) | id + year", ["I(year ** 2)"]),
        ("y ~ x + " + " + ".join(f"d{j}" for j in range(7)) + " | id", ["d6"]),
        ("y ~ x + z + I(x - z) | id", ["I(x - z)"]),
        ("y ~ x + C(year)*region | id", ["region"]),
    ],
)
def test_later_collinear_columns_are_dropped_and_named(panel, formula, lost, weights):
    data = panel.assign(**{f"d{j}": panel.index % 7 == j for j in range(7)})
    with pytest.warns(pfm.DataWarning, match="Left out"):
        result = fit(data, formula, weights=weights)
    assert list(result.dropped.columns) == lost and lost[0] in str(result.summary())
    assert np.isfinite(result.bse).all() and lost[0] not in result.params


def test_a_caret_inside_I_is_a_power(panel):
    same(fit(panel, "y ~ I(z^2) | id"), fit(panel.assign(x=panel["z"] ** 2), "y ~ x | id"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x^2 | id", r"I\(x\*\*2\)"),
        ("y ~ x + x**2 | id", r"I\(x\*\*2\)"),
        ("y ~ x - z | id", r"I\(x - z\)"),
        ("y ~ C(region, 1) | id", r"Treatment\(level\)"),
        ("y ~ C(region, ref=1) | id", r"Treatment\(level\)"),
        ("y ~ I(x > 0 & z > 2) | id", "Join tests with brackets"),
        ("y - x ~ z | id", "one outcome"),
        ("y + x ~ z | id", "one outcome"),
        ("text ~ x | id", "must be numeric"),
        ("y ~ x | id | year", r"more than one \|"),
        ("y ~ regoin | id", "Did you mean 'region'"),
        ("y ~ log(regoin) | id", "Did you mean 'region'"),
        ("y ~ x | idd", "Did you mean 'id'"),
        ("y ~ foo(x) | id", "not defined"),
        ("y ~ (x | id", "never closed"),
        ("y x", "needs an outcome"),
        ("y ~ lag(x, 1.5) | id", "whole number"),
        ("y ~ 1 | id", "No regressor"),
    ],
)
def test_refusals(panel, formula, message):
    with pytest.raises(pfm.PanelFormulaError, match=message):
        fit(panel.assign(text="abc"), formula)


def test_a_dot_is_every_column_not_otherwise_used(panel):
    result = pfm.quantreg("y ~ . | id", panel, weights="w").fit(cluster="region")
    assert list(result.params.index) == result.model.exog_names == ["x", "z"]


def test_pairs_of_effects(panel):
    expected = fit(panel.assign(cell=panel["region"] * 10_000 + panel["year"]), "y ~ x | id + cell")
    for pair in ("region^year", "region:year"):
        same(fit(panel, f"y ~ x | id + {pair}"), expected)


def test_the_callers_variables_and_functions(panel):
    power, outside = 3, panel["z"][::-1]

    def double(values):
        return 2 * values

    result = pfm.quantreg("y ~ I(x**power) + double(outside) | id", panel).fit(0.3)
    same(result, fit(panel.assign(x=panel["x"] ** power, z=double(outside))))


def test_a_wide_formula_within_the_limits(panel):
    rng = np.random.default_rng(0)
    wide = panel.join(pd.DataFrame(rng.normal(size=(len(panel), 150))).add_prefix("v"))
    with pytest.warns(pfm.DataWarning, match="region"):
        assert len(fit(wide, "y ~ . | id", 0.5, estimator="moments").params) == 153


CAPPED = """
import resource, numpy as np, panelformula as pfm
data = {"id": np.arange(100_000) // 2, "x": np.sin(np.arange(100_000.0))}
data["y"] = data["x"] ** 2
with open("/proc/self/statm") as file:
    cap = int(file.read().split()[0]) * resource.getpagesize() + (300 << 20)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
many = "*".join(f"I(x+{j})" for j in range(40))
deep = "(" * 1000 + "x" + ")" * 1000
for right in ["C(id)", "x + " * 250_000 + "x", deep, many, "poly(x, 9999)"]:
    try:
        pfm.quantreg("y ~ " + right, data)
    except pfm.FormulaError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory through /proc")
def test_input_past_the_limits_is_refused_under_a_memory_cap():
    run = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True, check=True)
    lines = run.stdout.splitlines()
    assert len(lines) == 5 and all("limit" in line for line in lines) and "absorb" in lines[0]
