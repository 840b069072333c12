"""Coverage of the decomposition's intervals, where the truth is known.

    python -m tests.replication.decompositions METHOD [SAMPLES] [DRAWS]

METHOD is conditional, rif or reweighted. The truth comes from two million observations and plain
numpy. With few draws, a standard error is itself noisy, so the critical value allows for their
number. `caveats` is the share of fits that draw any.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import panelformula as pfm
from panelformula.inference.hypotheses import critical_values

QUANTILES = [0.1, 0.5, 0.9]
#: The size of a group and of a cluster, and whether there are skewed errors and weights.
DESIGNS = {
    "independent, 500 a group": (500, 1, False),
    "skewed and weighted, 50 clusters of 12": (600, 12, True),
}


def draw(n, rng, regressors, coefficients, skewed, cluster_size=1):
    """Draw one group's regressors, and price them with one group's coefficients."""

    def normal():
        shared = rng.normal(size=n // cluster_size).repeat(cluster_size)
        return np.sqrt(0.3) * shared + np.sqrt(0.7) * rng.normal(size=n)

    x = normal() + 0.4 * regressors
    d = (rng.random(n) < 0.4 + 0.2 * regressors).astype(float)
    error = np.expm1(0.3 * normal()) / 0.3 if skewed else normal()
    y = 0.3 * coefficients + (0.6 + 0.2 * coefficients) * x + 0.5 * d + (1 + 0.4 * d) * error
    return pd.DataFrame({"y": y, "x": x, "d": d, "g": regressors})


def rif_regression(group, q):
    centre, low, high = np.quantile(group["y"], [q, q - 0.01, q + 0.01])
    rif = centre + (q - (group["y"] <= centre)) * (high - low) / 0.02
    x = np.column_stack([np.ones(len(group)), group[["x", "d"]]])
    return x.mean(axis=0), np.linalg.solve(x.T @ x, x.T @ rif)


def truth(method, skewed):
    """Return gap, composition and structure, by quantile."""
    rng = np.random.default_rng(0)
    groups = [draw(2_000_000, rng, *pair, skewed) for pair in ((0, 0), (1, 0), (1, 1))]
    columns = []
    for q in QUANTILES:
        q00, q10, q11 = (np.quantile(group["y"], q) for group in groups)
        composition = q10 - q00
        if method != "conditional":
            (m0, b0), (m1, _) = (rif_regression(group, q) for group in groups[:2])
            composition = (m1 - m0) @ b0
        structure = q11 - q00 - composition if method == "rif" else q11 - q10
        columns.append([q11 - q00, composition, structure])
    return np.transpose(columns)


def study(method, design, n_samples, n_boot):
    n, cluster_size, skewed = DESIGNS[design]
    target = truth(method, skewed)
    options = {"method": method.replace("reweighted", "rif"), "reweight": method == "reweighted"}
    covered, widths, jointly, codes, errors, misses = ([] for _ in range(6))
    for seed in range(n_samples):
        rng = np.random.default_rng([1, seed])
        data = pd.concat([draw(n, rng, g, g, skewed, cluster_size) for g in (0, 1)])
        data["id"] = np.arange(2 * n) // cluster_size
        weights = rng.uniform(0.5, 2, 2 * n) if skewed else None
        model = pfm.decompose("y ~ x + d", data, by="g", weights=weights, **options)
        result = model.fit(QUANTILES, cluster="id", n_boot=n_boot, seed=seed, progress=False)
        miss = np.abs(result.params.to_numpy()[:3] - target)
        half_widths = []
        for uniform in False, True:
            bounds = result.conf_int(uniform=uniform)
            half = (bounds[1] - bounds[0]).to_numpy().reshape(3, -1).T[:3] / 2
            level = 2 * stats.norm.sf(half / result.bse.to_numpy()[:3])
            half_widths.append(critical_values(level, n_boot - 1) * result.bse.to_numpy()[:3])
        covered.append(miss <= half_widths[0])
        jointly.append((miss <= half_widths[1]).all(axis=1))
        widths.append(2 * half_widths[0])
        errors.append(result.bse.to_numpy()[:3])
        misses.append(miss)
        codes.append(set(result.diagnostics().query("not passed")["code"]))
    table = pd.DataFrame(np.mean(covered, axis=0), ["gap", "composition", "structure"], QUANTILES)
    table["band"] = np.mean(jointly, axis=0)
    table[[f"width {q}" for q in QUANTILES]] = np.mean(widths, axis=0)
    print(f"{method}; {design}; {n_samples} samples, {n_boot} draws")
    print(table.round(3))
    print(f"mean coverage {np.mean(covered):.3f}; caveats {np.mean(list(map(bool, codes))):.3f}")
    ratios = np.sqrt(np.mean(np.square(errors), axis=0) / np.mean(np.square(misses), axis=0))
    print(f"standard error over root mean squared error: {ratios.round(2).tolist()}")
    print(*sorted(set().union(*codes)), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pfm.PanelFormulaWarning)
    sizes = [int(argument) for argument in sys.argv[2:]]
    for name in DESIGNS:
        study(sys.argv[1], name, *sizes, *[400, 200][len(sizes) :])
