"""Bands that hold at all horizons together: the covariance behind them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from panelformula._typing import Floats, Ints
from panelformula.data.design import Design
from panelformula.data.panel_data import PanelData
from panelformula.inference.covariances import Auxiliary
from panelformula.linalg.groups import Groups, compress
from panelformula.models.quantreg.labelled_fit import LabelledFit


def covariances(fits: Sequence[LabelledFit], k: int) -> dict[str, Floats]:
    """Return each term's covariance across horizons, from the uncorrected estimates' influences."""
    errors, places = _on_all_samples(fits)
    n, rows = len(errors.covariance.data.outcome), {}
    for j, (fit, own) in enumerate(zip(fits, places, strict=True)):
        influence = fit.core.estimator.influence(fit.core.estimates[k]).rows
        for name, values in zip(fit.names, influence, strict=True):
            if name in fit.terms:
                if name not in rows:
                    rows[name] = np.zeros((len(fits), n))
                rows[name][j, own] = values
    return {name: errors.cov(values[values.any(axis=1)])[0] for name, values in rows.items()}


def _on_all_samples(fits: Sequence[LabelledFit]) -> tuple[Auxiliary, list[Ints]]:
    """Set the covariance up on the rows that any horizon uses, and place each horizon's there."""
    panel, covariance = fits[0].source.panel, fits[0].core.plan.covariance
    designs: list[Design] = [fit.design for fit in fits]
    unit = designs[0].unit and panel.unit
    rows = np.unique(np.concatenate([design.rows for design in designs]))
    rows = panel.order[np.isin(panel.order, rows)] if unit else rows
    places = [pd.Index(rows).get_indexer(design.rows) for design in designs]
    groups = []
    for j in range(len(covariance.request.groups)):
        own = [(design.groups or (design.unit,))[j] for design in designs]
        labels = [each.labels[each.codes] for each in own if each]
        groups.append(np.empty(len(rows), dtype=np.intp))
        groups[-1][np.concatenate(places)] = labels[0].append(labels[1:]).factorize()[0]
    time, ones = panel.time, np.ones(len(rows))
    data = PanelData(
        ones,
        ones[None],
        ones,
        Groups.from_codes(compress(unit.codes[rows])) if unit else None,
        periods=compress(time.codes[rows]) if time and covariance.needs_time else None,
        positions=time.positions[time.codes[rows]] if time else None,
    )
    return Auxiliary(type(covariance)(data, covariance.request._replace(groups=groups))), places
