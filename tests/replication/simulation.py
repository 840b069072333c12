"""The measurements behind the constants of the bias corrections, as Markdown tables.

python -m tests.replication.simulation noise        # of the draws, and from one observation
python -m tests.replication.simulation model-error  # what the working model gets wrong
python -m tests.replication.simulation thinness     # the bias that the jackknife leaves
"""

import sys
from dataclasses import replace
from itertools import product
from unittest import mock

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula.models.quantreg.corrections import choice
from panelformula.models.quantreg.corrections.ordering import scramble, unit_keys
from panelformula.models.quantreg.corrections.simulation import copies
from tests.replication.research_designs import Design
from tests.support import quietly

NOISE_DESIGNS = [
    Design("", 50, 20, 0.25, regressor="staggered", serial=0.4, shocks="absorbed"),
    Design("", 300, 10, 0.1, errors="logistic", gaps=True),
    Design("", 200, 10, 0.5, lag=0.7),
    Design("", 2000, 10, 0.25, regressor="trend", shocks="absorbed"),
    Design("", 5000, 5, 0.1),
    Design("", 3500, 8, 0.9, errors="t(3)", regressor="binary", serial=0.5, scales=0.5),
    Design("", 3000, 10, 0.5, lag=0.5),
    Design("", 3500, 8, 0.25, errors="skewed", lag=0.7, scales=0.5),
    Design("", 20_000, 10, 0.25, errors="skewed"),
    Design("", 500, 10, 0.25, estimator="twostep"),
    Design("", 3000, 10, 0.25, estimator="canay"),
    Design("", 3000, 10, 0.25, estimator="moments"),
]


def fit(design, data):
    return pfm.quantreg(design.formula, data, estimator=design.estimator).fit(design.q)


def with_other_seeds(result, shift):
    """Return the simulation's estimates under other random numbers, which no option offers."""

    def other_keys(estimator, rows):
        return scramble(unit_keys(estimator, rows) + np.uint64(shift))

    result._fit.core._corrections.clear()
    with mock.patch.object(copies, "unit_keys", other_keys):
        return result.bias_corrected("simulation").params


def label(design):
    return {"design": design.describe(), "q": design.q, "N": design.units, "T": design.periods}


def noise(repeats=12, drops=2):
    """Yield the noise and the largest move from dropping an observation, in standard errors."""
    for number, design in enumerate(NOISE_DESIGNS):
        rng = np.random.default_rng([2028, number])
        data = design.draw(rng)
        plain = fit(design, data)
        corrected = plain.bias_corrected("simulation")
        error = corrected.bse[design.term]
        redrawn = [with_other_seeds(plain, shift)[design.term] for shift in range(repeats)]
        moves = [
            fit(design, data.drop(row)).bias_corrected("simulation").bias - corrected.bias
            for row in rng.choice(data.index, drops)
        ]
        yield label(design) | {
            "correction": abs(corrected.bias[design.term]) / error,
            "noise": np.std(redrawn, ddof=1) / error,
            "largest move": (pd.DataFrame(moves) / corrected.bse).abs().max(axis=None),
        }


def model_error():
    """Yield the share of the bias that is left in panels too large for much sampling error."""
    shares = []
    shapes = {"t(3)": 0.1, "skewed": 0.9, "normal": 0.1}
    for errors, serial, scales in product(shapes, (0.0, 0.6), (0.0, 0.5)):
        design = Design("", 40_000, 5, shapes[errors], "exact", errors, "binary")
        design = replace(design, serial=serial, scales=scales)
        plain = fit(design, design.draw(np.random.default_rng([2028, len(shares)])))
        corrected = plain.bias_corrected("simulation")
        left, bias = corrected.params["x"] - design.truth, corrected.bias["x"]
        shares.append((left / bias, plain.bse["x"] / abs(bias)))
        yield label(design) | dict(zip(("share left", "its error"), shares[-1], strict=True))
    left, error = np.mean(np.square(shares), axis=0)
    yield {"design": "root mean square, net of error", "share left": np.sqrt(max(left - error, 0))}


def thinness(panels=100):
    """Yield the jackknife's remaining bias, in its standard errors, as a panel widens."""
    for units in (50, 150, 450):
        design = Design("", units, 14, 0.1, "exact")
        rng = np.random.default_rng([2028, units])
        results = [fit(design, design.draw(rng)).bias_corrected("jackknife") for _ in range(panels)]
        left = np.mean([result.params["x"] for result in results]) - design.truth
        yield label(design) | {
            "thinness": choice.thinness(results[0]._fit.core.estimator, design.q),
            "bias left": left / np.mean([result.bse["x"] for result in results]),
        }


if __name__ == "__main__":
    study = {"noise": noise, "model-error": model_error, "thinness": thinness}[sys.argv[1]]
    with quietly():
        print(pd.DataFrame(study()).round(2).to_markdown(index=False))
