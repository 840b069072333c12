"""The clocks of numbers: counts, codes such as 200112, and fractions of years."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from panelformula._typing import Bools, Ints
from panelformula.data.calendar.clock import AGREEMENT, OFF, RARE, Clock, Spacing, Values

# The years that a code can start with: from the first price series to long projections.
_YEARS = (1500, 2200)
# Codes of days and times, by the digits that follow the year.
_DATE_CODES = {3: "%Y%j", 4: "%Y%m%d", 6: "%Y%m%d%H", 8: "%Y%m%d%H%M", 10: "%Y%m%d%H%M%S"}
# Months written as fractions of a year to two decimals are up to an eighth of a step off.
_ROUNDING = 0.15
# A finer grid than this is one that any numbers would fit.
_MAX_GRID_POINTS = 1e9


def _counts(values: Values) -> Ints:
    """Take whole numbers as their own ticks."""
    whole = (values == np.round(values)) & (np.abs(values) < 2**62)
    return np.where(whole, np.where(whole, values, 0).astype(np.int64), OFF)


def _ranks(values: Values) -> Ints:
    return np.arange(len(values), dtype=np.int64)


COUNTS = Clock("", _counts)


def in_years(values: Values) -> Bools:
    """Say which numbers could be years."""
    return (values >= _YEARS[0]) & (values <= _YEARS[1])


def _year_and_part(values: Values, scale: int, base: int) -> tuple[Ints, Ints]:
    """Split 200112, or 2001.12 with a `scale` of 100. The part is zero where there is none."""
    scaled = values * float(scale)
    # Single precision holds 2001.12 to one part in ten million.
    usable = np.isclose(scaled, np.round(scaled), rtol=1e-7, atol=0) & in_years(scaled // base)
    year, part = np.divmod(np.where(usable, np.round(scaled), 0).astype(np.int64), base)
    return year, part


def _coded(scale: int, base: int, per_year: int, values: Values) -> Ints:
    """Count the parts of years that codes such as 200112 stand for."""
    year, part = _year_and_part(values, scale, base)
    # Only the years that show a 53rd week are taken to have one.
    long_years = np.unique(year[part == 53]) if per_year == 52 else year[:0]
    ticks = per_year * year + part + np.searchsorted(long_years, year)
    return np.where(_is_part(part, per_year), ticks, OFF)


def _is_part(part: Ints, per_year: int) -> Bools:
    return (part >= 1) & (part <= (53 if per_year == 52 else per_year))


WEEKS = Clock("week", partial(_coded, 1, 100, 52))


def _code_clock(values: Values, spacing: Spacing, scale: int, base: int) -> Clock | None:
    """Recognise yyyyh, yyyyq, yyyymm and yyyyww."""
    year, part = _year_and_part(values, scale, base)
    shows_quarters = {1, 2, 3, 4} <= set(part) and np.ptp(year[part > 0]) > 0
    kinds = [
        ("half-year", 2, base == 10),
        ("quarter", 4, base == 10 or shows_quarters),
        ("month", 12, base == 100),
        ("week", 52, base == 100 and 52 in part),
    ]
    for unit, per_year, possible in kinds:
        if possible and spacing.share_of_rows(_is_part(part, per_year)) >= 1 - RARE:
            return Clock(unit, partial(_coded, scale, base, per_year))
    return None


def decode_dates(codes: Values, form: str) -> Values:
    """Return the dates that codes such as 20011231 stand for, with NaT for a mistyped one."""
    return pd.to_datetime(codes.astype(str), format=form, errors="coerce").to_numpy()


def date_form(values: Values, spacing: Spacing) -> str | None:
    """Return the format in which these numbers spell dates, if they do."""
    if values.dtype.kind != "i":
        return None
    for digits, form in _DATE_CODES.items():
        likely = spacing.share_of_rows(in_years(values // 10**digits)) >= 1 - RARE
        if likely and spacing.share_of_rows(np.isnat(decode_dates(values, form))) <= RARE:
            return form
    return None


def _on_grid(anchors: Values, ticks: Ints, spacing: float, values: Values) -> Ints:
    """Count from the anchor before each value, so that rounding does not add up."""
    before = np.maximum(np.searchsorted(anchors, values, side="right") - 1, 0)
    steps = (values - anchors[before]) / spacing
    near = (np.abs(steps - np.round(steps)) < _ROUNDING) & (np.abs(steps) < _MAX_GRID_POINTS)
    return np.where(near, ticks[before] + np.round(np.where(near, steps, 0)).astype(np.int64), OFF)


def grid_clock(anchors: Values, spacing: float | None = None) -> Clock | None:
    """Return the clock of evenly spaced numbers, or None if the `anchors` are not."""
    gaps = np.diff(anchors)
    spacing = spacing or float(gaps.min() if len(gaps) else 1)
    steps = np.round(gaps / spacing)
    if np.any(np.abs(gaps / spacing - steps) >= _ROUNDING) or steps.sum() > _MAX_GRID_POINTS:
        return None
    spacing = float(gaps.sum() / steps.sum()) if steps.sum() else spacing
    ticks = np.append(0, np.cumsum(steps)).astype(np.int64)
    return Clock("period", partial(_on_grid, anchors, ticks, spacing), spacing=spacing)


def choose_number_clock(values: Values, spacing: Spacing) -> Clock:
    """Return the clock of codes, counts or evenly spaced numbers, or else one of ranks."""
    whole = spacing.share_of_rows(_counts(values) != OFF) >= 1 - RARE
    codes = (_code_clock(values, spacing, 1 if whole else base, base) for base in (10, 100))
    clock = next(filter(None, codes), COUNTS if whole else None) or grid_clock(values)
    if clock is None:
        usual = spacing.counts >= spacing.counts.max() * (1 - AGREEMENT)
        if spacing.share_of_rows(usual) >= 1 - RARE:
            clock = grid_clock(values[usual])
    return with_usual_step(clock or Clock("observed period", _ranks), values, spacing)


def with_usual_step(clock: Clock, values: Values, spacing: Spacing) -> Clock:
    """Give a clock the step that most gaps agree on."""
    return replace(clock, step=spacing.usual_step(clock.read(values)))
