"""A plain, separate implementation of `did`: one cell at a time, written from the formulas."""

import numpy as np


class Weighted:
    """Values with masses that sum to one."""

    def __init__(self, values, weights):
        order = np.argsort(np.asarray(values, dtype=float))
        self.values = np.asarray(values, dtype=float)[order]
        self.masses = np.asarray(weights)[order] / np.sum(weights)
        self.steps = np.append(0, np.cumsum(self.masses))

    def cdf(self, y, side="right"):
        return self.steps[np.searchsorted(self.values, y, side)]

    def quantile(self, u):
        return self.values[np.searchsorted(self.steps[1:], np.asarray(u) - 1e-10)]

    def mean(self):
        return self.values @ self.masses


def outcomes(rows):
    return Weighted(rows["y"], rows["w"])


def cic(t0, c0, c1, ties):
    low, high = c0.cdf(t0.values, "left"), c0.cdf(t0.values)
    tied = high > low
    ranks = np.where(tied, low + 2e-10, high) if ties == "bottom" else high
    if ties != "spread" or not tied.any():
        return Weighted(c1.quantile(ranks), t0.masses)
    shares = np.clip((c1.steps[:, None] - low[tied]) / (high - low)[tied], 0, 1)
    values = np.append(c1.quantile(ranks[~tied]), c1.values)
    return Weighted(values, np.append(t0.masses[~tied], np.diff(shares @ t0.masses[tied])))


def qdid(t0, c0, c1):
    steps = np.unique(np.concatenate([t0.steps, c0.steps, c1.steps]))
    middles = (steps[1:] + steps[:-1]) / 2
    values = t0.quantile(middles) + c1.quantile(middles) - c0.quantile(middles)
    return Weighted(values, np.diff(steps))


def copula(treated, controls, earlier, base, period):
    """Return the counterfactual, and the ordinary difference in differences."""
    y = treated.pivot(index="id", columns="t", values="y")
    w = treated.pivot(index="id", columns="t", values="w")[period]
    wide = controls.pivot(index="id", columns="t")
    changes = Weighted(wide["y", period] - wide["y", base], wide["w", period])
    past = y[base] - y[earlier]
    levels = Weighted(y[base], w).quantile(Weighted(y[earlier], w).cdf(y[earlier]))
    values = levels + changes.quantile(Weighted(past, w).cdf(past))
    return Weighted(values, w), np.average(y[period] - y[base], weights=w) - changes.mean()


def seen_in(rows, periods, is_panel):
    rows = rows[rows["t"].isin(periods)]
    if not is_panel:
        return rows
    return rows[rows["id"].map(rows["id"].value_counts()) == len(periods)]


def cells(data, method="cic", control="not-yet", ties="spread", is_panel=True):
    """Yield each cell's cohort, period, weight, two distributions and mean effect.

    The columns are id, t, y, w and g, which is infinite for the never treated.
    """
    periods = sorted(data["t"].unique())
    for g in sorted(set(data["g"]) - {np.inf}):
        last_untreated = max(t for t in periods if t < g)
        for j, t in enumerate(periods):
            k = periods.index(last_untreated)
            if method == "copula" and j < k:
                k = j - 1
            if t == last_untreated or (method == "copula" and 2 * k - j < 0):
                continue
            b = periods[k]
            is_control = data["g"] == np.inf
            if control == "not-yet":
                is_control = (data["g"] > max(b, t)) & (data["g"] != g)
            earlier = [periods[2 * k - j]] if method == "copula" else []
            treated = seen_in(data[data["g"] == g], [*earlier, b, t], is_panel)
            controls = seen_in(data[is_control], [b, t], is_panel)
            samples = [rows[rows["t"] == s] for rows in (treated, controls) for s in (b, t)]
            if min(map(len, samples)) == 0:
                continue
            t0, t1, c0, c1 = map(outcomes, samples)
            if method == "copula":
                counterfactual, att = copula(treated, controls, *earlier, b, t)
            else:
                counterfactual = cic(t0, c0, c1, ties) if method == "cic" else qdid(t0, c0, c1)
                att = t1.mean() - counterfactual.mean()
            yield g, t, samples[1]["w"].sum(), t1, counterfactual, att


def effects(data, quantiles, **options):
    """Return each term's quantile effects, followed by its mean effect."""
    pools = {}
    for g, t, *cell in cells(data, **options):
        terms = [f"event[{t - g:.0f}]", f"cell[{g:.0f}, {t}]"]
        if t >= g:
            terms += ["QTT", f"cohort[{g:.0f}]"]
        for term in terms:
            pools.setdefault(term, []).append(cell)
    results = {}
    for term, members in pools.items():
        weights, actual, counterfactual, atts = zip(*members, strict=True)
        gaps = mix(actual, weights).quantile(quantiles)
        gaps -= mix(counterfactual, weights).quantile(quantiles)
        results[term] = np.append(gaps, np.average(atts, weights=weights))
    return results


def mix(parts, weights):
    masses = [weight * part.masses for part, weight in zip(parts, weights, strict=True)]
    return Weighted(np.concatenate([part.values for part in parts]), np.concatenate(masses))
