"""Reading whatever `etable` is given as its columns.

Our results describe themselves. Those of statsmodels, linearmodels and pyfixest are read through
their attributes, so that none of those packages is imported.
"""

from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import OptionError, StaticModelError
from panelformula.report.numbers import Number
from panelformula.report.tables import ESTIMATE_COLUMNS, Column


def read_columns(result: Any, alpha: float, long_run: bool) -> list[Column]:
    """Return a result's columns: one, or one for each quantile, horizon or group."""
    if isinstance(result, pd.DataFrame):
        return _from_tidy_table(result)
    if hasattr(result, "_table_columns"):
        columns = result._table_columns(alpha)
        return _with_long_run(columns, result, alpha) if long_run else columns
    try:
        if hasattr(result, "all_fitted_models"):
            return [_from_pyfixest(fit, alpha) for fit in result.all_fitted_models.values()]
        if hasattr(result, "confint"):
            return [_from_pyfixest(result, alpha)]
        if hasattr(result, "std_errors"):
            return [_from_linearmodels(result, alpha)]
        return [_from_statsmodels(result, alpha)]
    except (AttributeError, TypeError, ValueError):
        hint = " Call .fit() first." if hasattr(result, "fit") else ""
        raise OptionError(
            "etable() takes the results of this package, statsmodels, linearmodels or pyfixest; "
            f"got {type(result).__name__}.{hint}"
        ) from None


def quantile_heading(q: float) -> str:
    """Return what heads the column of a quantile."""
    return f"q = {q:g}"


def _with_long_run(columns: list[Column], result: Any, alpha: float) -> list[Column]:
    """Add to a result's columns its long-run effects, if it has any, and their caveats."""
    if not hasattr(result, "long_run"):
        return columns
    try:
        table = result.long_run(alpha)
    except StaticModelError:
        return columns
    except OptionError as refusal:
        # Empty cells alone would make a dynamic model look static.
        reason = f"No long-run effect is shown. {refusal}"
        return [column._replace(caveats=[*column.caveats, reason]) for column in columns]
    new_caveats = [text for text in table.attrs["caveats"] if text not in result.caveats]
    return [
        column._replace(long_run=effects.estimates, caveats=[*column.caveats, *new_caveats])
        for column, effects in zip(columns, _from_tidy_table(table), strict=True)
    ]


def _from_tidy_table(table: pd.DataFrame) -> list[Column]:
    """Read a table from ``long_run()`` or ``delta_method()``, as a column for each quantile."""
    missing = [name for name in ("term", *ESTIMATE_COLUMNS) if name not in table.columns]
    if missing or table.empty:
        lack = f"has no column {missing[0]!r}" if missing else "has no rows"
        raise OptionError(
            "etable() takes fitted results, or a table from long_run(), delta_method() or tidy(). "
            f"This table {lack}."
        )
    quantiles = table["q"] if "q" in table else pd.Series(np.nan, table.index)
    columns = []
    for q, rows in table.groupby(quantiles.to_numpy(), sort=False, dropna=False):
        estimates = rows[ESTIMATE_COLUMNS].astype(float).set_axis(rows["term"].astype(str))
        if estimates.index.has_duplicates:
            repeated = estimates.index[estimates.index.duplicated()][0]
            raise OptionError(
                f"The table has several rows for {repeated!r} at one quantile, so they cannot "
                "share a column. Select the rows that you want, or give them different names."
            )
        heading = "" if pd.isna(q) else quantile_heading(q)
        columns.append(Column(("", heading), estimates, {}, caveats=table.attrs.get("caveats", ())))
    return columns


def _from_statsmodels(result: Any, alpha: float) -> Column:
    estimator = type(result.model).__name__
    heading = quantile_heading(result.q) if hasattr(result, "q") else estimator
    terms = getattr(result.params, "index", result.model.exog_names)
    return Column(
        (str(result.model.endog_names), heading),
        _estimates(terms, result.params, result.bse, result.pvalues, result.conf_int(alpha)),
        _facts(estimator, getattr(result, "cov_type", ""), result.nobs),
    )


def _from_linearmodels(result: Any, alpha: float) -> Column:
    model = result.model
    estimator = type(model).__name__
    cov_type = getattr(result, "cov_type", None) or getattr(result, "_cov_type", "")
    facts = _facts(estimator, str(cov_type).lower(), result.nobs)
    is_panel_model = hasattr(result, "entity_info")
    if is_panel_model:
        outcome = model.dependent.vars[0]
        facts["Units"] = _count(result.entity_info["total"])
        entity, time = model.dependent.index.names
        names = {"entity": entity or "entity", "time": time or "time", "other": "other"}
        effects = [str(names[kind]) for kind in names if getattr(model, f"{kind}_effects", False)]
    else:
        outcome = model.dependent.cols[0]
        effects = ["absorbed"] if hasattr(result, "absorbed_effects") else []
    params = result.params
    intervals = result.conf_int(1 - alpha)
    estimates = _estimates(params.index, params, result.std_errors, result.pvalues, intervals)
    return Column((str(outcome), estimator), estimates, facts, effects)


def _from_pyfixest(result: Any, alpha: float) -> Column:
    estimator = type(result).__name__.lower()
    heading = quantile_heading(result._quantile) if estimator == "quantreg" else estimator
    clusters = result._clustervar if result._is_clustered else ()
    cov_type = f"by {' and '.join(clusters)}" if clusters else str(result._vcov_type_detail)
    params = result.coef()
    return Column(
        (str(result._depvar), heading),
        _estimates(params.index, params, result.se(), result.pvalue(), result.confint(alpha=alpha)),
        _facts(estimator, cov_type, result._N),
        [name.strip() for name in result._fixef.split("+")] if result._fixef else [],
    )


def _estimates(terms: Any, params: Any, bse: Any, pvalues: Any, intervals: Any) -> pd.DataFrame:
    values = np.column_stack([params, bse, pvalues, intervals])
    table = pd.DataFrame(values, [str(term) for term in terms], ESTIMATE_COLUMNS)
    return table if "Intercept" in table.index else table.rename({"const": "Intercept"})


def _facts(estimator: str, cov_type: str, nobs: float) -> dict[str, str]:
    return {"Estimator": estimator, "Standard errors": cov_type, "Observations": _count(nobs)}


def _count(value: float) -> Number:
    return Number(f"{int(value):,}")
