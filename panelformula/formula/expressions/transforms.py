"""The functions that a formula can call, made safe for missing values."""

from collections.abc import Callable, Sized
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from panelformula._errors import FormulaError
from panelformula._options import read_list
from panelformula._typing import Bools
from panelformula.data import limits


@dataclass(frozen=True)
class Categories:
    """What ``C()`` returns: values to be coded once the sample is known."""

    values: Any
    contrasts: Any = None
    levels: Any = None


def _categories(values: Any, contrasts: Any = None, levels: Any = None, **others: Any) -> Any:
    if others:
        raise TypeError(f"C() has no argument {next(iter(others))!r}")
    return Categories(values, contrasts, None if levels is None else read_list("levels", levels))


# formulaic's own exp10 is x**10, and its lag crosses from one unit into the next.
BUILT_IN: dict[str, Any] = {
    **{
        name: function
        for name, function in TRANSFORMS.items()
        if name not in ("lag", "hashed", "Q")
    },
    "C": _categories,
    "exp10": lambda x: 10.0**x,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
}
_RESCALING = [TRANSFORMS[name] for name in ("center", "scale", "standardize")]


def is_stateful(function: Any) -> bool:
    """Say whether a function learns from the data, as ``center`` and ``bs`` do."""
    return getattr(function, "__is_stateful_transform__", False)


def learn_on(
    sample: Bools | None, index: pd.Index, state: dict[str, Any], transform: Callable[..., Any]
) -> Callable[..., Any]:
    """Make a stateful transform learn from the sample's finite rows, and apply to all of them."""

    def apply(column: Any, *args: Any, **keywords: Any) -> Any:
        if transform not in _RESCALING:
            _check_width([*args[:2], *map(keywords.get, ("df", "degree", "knots"))])
        values = np.asarray(column, dtype=float)
        usable = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if not state:
            learned = usable if sample is None else usable & sample
            if not learned.any():
                return pd.Series(np.nan, index)
            transform(values[learned], *args, _state=state, **keywords)
        if "extrapolation" not in keywords and transform is TRANSFORMS["bs"]:
            usable &= (values >= state["lower_bound"]) & (values <= state["upper_bound"])
        # The transform is shown a harmless value where there is none, and its result is masked.
        filled = np.where(usable, values.T, state.get("lower_bound", 0.0)).T
        result = transform(filled, *args, _state=state, **keywords)
        names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
        result = getattr(result, "__wrapped__", result)
        if np.ndim(result) == 1:
            return pd.Series(result).where(usable).set_axis(index)
        if transform in _RESCALING:
            names = getattr(column, "columns", None)
        frame = pd.DataFrame(result, columns=None if isinstance(result, dict) else names)
        frame.loc[~usable] = np.nan
        return frame.set_axis(index)

    return apply


def _check_width(arguments: list[Any]) -> None:
    """Raise for a degree, a number of columns or a list of knots past the limit."""
    for argument in arguments:
        size = len(argument) if isinstance(argument, Sized) else argument
        if isinstance(size, Real) and float(size) > limits.MAX_DEGREE:
            raise FormulaError(
                f"A spline or polynomial is past the limit of {limits.MAX_DEGREE} columns or "
                "knots. Ask for fewer."
            )
