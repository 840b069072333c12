"""Bands that hold at all horizons together: the covariance behind them."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from panelformula._typing import Floats, Ints
from panelformula.data.panel_data import PanelData
from panelformula.inference.covariances import Auxiliary
from panelformula.linalg.groups import Groups, compress
from panelformula.models.quantreg.labelled_fit import LabelledFit


def covariances(fits: Sequence[LabelledFit], k: int) -> dict[str, Floats]:
    """Return each term's covariance across horizons, from the uncorrected estimates' influences."""
    errors, places = _on_all_samples(fits)
    shape = (len(fits), len(errors.covariance.data.outcome))
    influences: dict[str, Floats] = defaultdict(lambda: np.zeros(shape))
    for horizon, (fit, rows) in enumerate(zip(fits, places, strict=True)):
        influence = fit.core.estimator.influence(fit.core.estimates[k]).rows
        for name, values in zip(fit.names, influence, strict=True):
            if name in fit.terms:
                influences[name][horizon, rows] = values
    return {name: errors.cov(rows[rows.any(axis=1)])[0] for name, rows in influences.items()}


def _on_all_samples(fits: Sequence[LabelledFit]) -> tuple[Auxiliary, list[Ints]]:
    """Set the covariance up on the observations of any horizon, and place each horizon's there."""
    panel = fits[0].source.panel
    covariance = fits[0].core.plan.covariance
    designs = [fit.design for fit in fits]
    unit = designs[0].unit and panel.unit
    rows = np.unique(np.concatenate([design.rows for design in designs]))
    if unit:
        rows = panel.order[np.isin(panel.order, rows)]
    places = [pd.Index(rows).get_indexer(design.rows) for design in designs]
    groups = []
    for way in range(len(covariance.request.groups)):
        groupings = [(design.groups or (design.unit,))[way] for design in designs]
        labels = [grouping.labels[grouping.codes] for grouping in groupings if grouping]
        codes = np.empty(len(rows), dtype=np.intp)
        codes[np.concatenate(places)] = labels[0].append(labels[1:]).factorize()[0]
        groups.append(codes)
    time = panel.time
    ones = np.ones(len(rows))
    data = PanelData(
        ones,
        ones[None],
        ones,
        Groups.from_codes(compress(unit.codes[rows])) if unit else None,
        periods=compress(time.codes[rows]) if time and covariance.needs_time else None,
        positions=time.positions[time.codes[rows]] if time else None,
    )
    return Auxiliary(type(covariance)(data, covariance.request._replace(groups=groups))), places
