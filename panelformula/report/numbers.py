"""Writing numbers, counts and lists for tables and sentences."""

import math
from collections.abc import Iterable

# Past this, an exponent is easier to read than a run of zeros.
_MAX_DECIMALS = 6
# Past seven digits before the point, likewise.
_HUGE = 1e7
# A value this large shows four figures in `_MAX_DECIMALS` decimals, so it needs no exponent.
_READABLE = 1e-3


class Number(str):
    """A cell that we wrote from a number, such as ``0.048***``, ``(0.018)`` or ``[0.01, 0.08]``.

    It needs no escaping, and trailing asterisks are significance stars. `values` holds the
    unrounded numbers for a spreadsheet. They can be left out where the text is exact, as a count's
    is.
    """

    values: tuple[float, ...]

    def __new__(cls, text: object, *values: float) -> "Number":
        """Keep the unrounded `values` beside their `text`."""
        cell = super().__new__(cls, text)
        cell.values = values
        return cell


def number(value: float, digits: int = 4, error: float | None = None, figures: int = 2) -> Number:
    """Write a number so that tiny and huge ones stay readable.

    Parameters
    ----------
    value : float
        The number. One that is missing or infinite is written "n/a".
    digits : int
        The fewest decimals to show.
    error : float, optional
        The standard error, or another measure of the precision. By default, the value itself.
    figures : int
        Decimals are added until they would show `error` to this many significant figures.
    """
    if not math.isfinite(value):
        return Number("n/a")
    scale = error if error and math.isfinite(error) else abs(value)
    decimals = digits
    if 0 < scale < 1:
        decimals = max(digits, figures - 1 - math.floor(math.log10(scale)))
    max_decimals = max(digits, _MAX_DECIMALS)
    too_small = decimals > max_decimals and abs(value) < _READABLE
    if too_small or abs(value) >= _HUGE:
        return Number(f"{value:.{max(digits - 1, 2)}e}", value)
    return Number(f"{value:z.{min(decimals, max_decimals)}f}", value)


def split_stars(cell: str) -> tuple[str, str]:
    """Return a cell without its significance stars, and the stars. Only a `Number` has any."""
    body = cell.rstrip("*") if isinstance(cell, Number) else cell
    return body, cell[len(body) :]


def brief(value: float) -> str:
    """Write a number for a sentence."""
    return f"{value:.4g}"


def span(values: Iterable[float]) -> str:
    """Write one value, or the range of several."""
    values = list(values)
    low = brief(min(values))
    high = brief(max(values))
    return low if low == high else f"{low} to {high}"


def counted(count: int, noun: str) -> str:
    """Write "1 unit" or "4,360 units"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(items: Iterable[object], limit: int = 6) -> str:
    """Join the first `limit` items with commas, and count the rest."""
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:limit])
    return f"{shown} and {len(texts) - limit} more" if len(texts) > limit else shown
