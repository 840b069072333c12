"""Reading and checking the arguments that several public functions share.

An option that takes several values reads them with `read_list`, `read_names` or `read_numbers`, so
that a tuple, an array, an Index, a Series and a generator work wherever a list does.
"""

import difflib
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from decimal import Decimal
from itertools import islice, pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

from panelformula._errors import OptionError
from panelformula._typing import Floats

# Every tenth of a percentile. The joint covariance grows with the square of the count.
MAX_QUANTILES = 1_000
# A thousand times what a plot can show.
MAX_POINTS = 1_000_000
# Of a covariance that allows for serial correlation: forty years of trading days.
MAX_LAGS = 10_000

# What statsmodels, quantreg, fixest and Stata call our options.
_OTHER_SPELLINGS = {
    "q": ("tau", "taus", "quantile", "quantiles"),
    "cov_type": ("vcov", "vce", "se", "cov"),
    "cluster": ("groups", "clusters", "cov_kwds"),
    "bandwidth": ("bw", "h"),
    "maxiter": ("max_iter", "maxit"),
    "tol": ("p_tol", "eps"),
    "n_boot": ("reps", "R", "B", "nboot"),
    "seed": ("random_state", "rng"),
    "penalty": ("lambda", "lambda_", "lam"),
    "estimator": ("method",),
    "weights": ("weight", "w"),
}


def is_several(value: Any) -> bool:
    """Say whether an argument is a collection, and not one value."""
    is_iterable = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return is_iterable and getattr(value, "ndim", 1) > 0


def as_python(value: Any) -> Any:
    """Return a number, flag or string of numpy's or Arrow's as Python's, and all else as it is."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, np.float16 | np.float32):
        # The number that was typed: in single precision 0.1 is stored as 0.10000000149.
        return float(str(value))
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if isinstance(value, Decimal) and not value.is_nan():
        return float(value)
    return value.as_py() if hasattr(type(value), "as_py") else value


def read_list(name: str, value: Any, limit: int = MAX_POINTS) -> list[Any]:
    """Return one value or a collection of them as a list of Python's own values.

    A set has no order, so it is sorted. A mapping gives its keys, and a Series its values.
    """
    if not is_several(value):
        return [as_python(value)]
    if len(getattr(value, "shape", ())) > 1:
        raise OptionError(
            f"{name} must be one value or a flat list; got a table of shape {value.shape}. Give "
            "one of its rows or columns."
        )
    if str(getattr(value, "dtype", "")).lower() == "float32":
        value = np.asarray(value)
    items = [as_python(item) for item in islice(value, limit + 1)]
    if len(items) > limit:
        raise OptionError(f"{name} is past the limit of {limit:,} values. Give fewer.")
    if isinstance(value, set | frozenset):
        items.sort(key=lambda item: (0, item) if isinstance(item, Real) else (1, str(item)))
    return items


def read_names(name: str, value: Any) -> list[str]:
    """Return one name or a collection of names as a list, or raise if any is not text."""
    names = read_list(name, value)
    for item in names:
        if not isinstance(item, str):
            raise OptionError(
                f"{name} must be a name or a list of names, but it has {item!r:.80}. Give each "
                "name as text."
            )
    return names


def read_numbers(name: str, value: Any) -> Floats:
    """Return one number or a collection of them as an array, or raise if any is not a number."""
    items = read_list(name, value)
    try:
        numbers = np.array(items, dtype=float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim > 1 or not len(numbers) or np.isnan(numbers).any():
        raise OptionError(f"{name} must be a number or a list of numbers, with none missing.")
    return numbers


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return `` Did you mean ...?`` for the nearest known name, or nothing."""
    by_lower_case = {str(candidate).lower(): str(candidate) for candidate in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def reject_unknown(function: Callable[..., Any], keywords: Mapping[str, Any]) -> None:
    """Raise for a keyword that `function` does not take, and name the one that it does."""
    for name in keywords:
        known = [
            parameter.name
            for parameter in inspect.signature(function).parameters.values()
            if parameter.kind is not parameter.VAR_KEYWORD and parameter.name != "self"
        ]
        synonyms = [option for option in known if name in _OTHER_SPELLINGS.get(option, ())]
        hint = f" Here it is called {synonyms[0]}=." if synonyms else suggestion(name, known)
        raise OptionError(
            f"{function.__name__}() has no argument {name!r}.{hint} It takes: {', '.join(known)}."
        )


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str | Integral) or value not in choices:
        listed = ", ".join(map(repr, choices))
        hint = suggestion(value, choices) if isinstance(value, str) else ""
        raise OptionError(f"{name} must be one of {listed}; got {as_python(value)!r}.{hint}")


def check_count(name: str, value: Any, minimum: int = 0, maximum: int | None = None) -> int:
    """Return `value` as an int, or raise unless it is a whole number within the bounds."""
    value = as_python(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise OptionError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    if maximum is not None and int(value) > maximum:
        raise OptionError(f"{name} is {int(value):,}, past the limit of {maximum:,}. Ask for less.")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    """Return `value` as a float, or raise unless it is a finite number above zero."""
    value = as_python(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise OptionError(f"{name} must be a positive number; got {value!r}.")
    return float(value)


def check_share(name: str, value: Any) -> float:
    """Return `value` as a float, or raise unless it lies strictly between 0 and 1."""
    value = as_python(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise OptionError(f"{name} must lie strictly between 0 and 1; got {value!r}.")
    share = float(value)
    if not 0 < share < 1:
        hint = f" For {share:g}%, write {share / 100:g}." if 1 < share < 100 else ""
        raise OptionError(f"{name} must lie strictly between 0 and 1; got {share:g}.{hint}")
    return share


def check_flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, or raise unless it is one."""
    value = as_python(value)
    if not isinstance(value, bool):
        raise OptionError(f"{name} must be True or False; got {value!r}.")
    return value


def round_quantile(q: Any) -> float:
    """Return a quantile rid of rounding error, so that ``0.1 + 0.2`` is 0.3."""
    return float(f"{float(as_python(q)):.12g}")


def check_quantiles(q: Any) -> tuple[float, ...]:
    """Return one quantile or several in rising order, rid of rounding error."""
    given = [check_share("q", share) for share in read_list("q", q, MAX_QUANTILES)]
    # Rounding can carry a quantile to 1.
    quantiles = sorted(check_share("q", round_quantile(share)) for share in given)
    if not quantiles:
        raise OptionError("q is empty. Give a quantile such as 0.5, or a list of them.")
    if repeated := [lower for lower, upper in pairwise(quantiles) if lower == upper]:
        raise OptionError(f"q repeats a quantile: {repeated[0]}. Give each one once.")
    return tuple(quantiles)


def check_uncorrected(correction: str | None) -> None:
    """Raise if results that are to be corrected already are."""
    if correction:
        raise OptionError(
            f"These results already have the {correction} correction. Call "
            "bias_corrected() on the original ones."
        )


def check_seed(seed: Any) -> np.random.SeedSequence:
    """Return the root of the random streams for an int, a numpy Generator or None."""
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(int(seed.integers(2**63)))
    return np.random.SeedSequence(None if seed is None else check_count("seed", seed))


def require_at_most(count: int, limit: int, what: str, fix: str) -> None:
    """Raise if a count is past its limit."""
    if count > limit:
        raise OptionError(f"That asks for {count:,} {what}, past the limit of {limit:,}. {fix}")
