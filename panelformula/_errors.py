"""The package's errors and warnings."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep
_MUTED = ContextVar("warnings are muted", default=False)


class PanelFormulaError(ValueError):
    """Base class of every error that the package raises."""


class FormulaError(PanelFormulaError):
    """The formula cannot be read or evaluated."""


class DataError(PanelFormulaError):
    """The data cannot be used as they are."""


class OptionError(PanelFormulaError):
    """An argument is unknown, out of range, or does not apply."""


class UnknownQuantileError(OptionError, KeyError):
    """Results were indexed by a quantile that was not fitted."""

    __str__ = OptionError.__str__


class UnknownHorizonError(OptionError, KeyError):
    """Results were indexed by a horizon that was not fitted."""

    __str__ = OptionError.__str__


class StaticModelError(OptionError):
    """Long-run effects were asked of a model that has no lags."""


class MissingPackageError(OptionError, ImportError):
    """What was asked for needs an optional package that is not installed."""


class EstimationError(PanelFormulaError):
    """The sample cannot support the estimate that was asked for."""


class PanelFormulaWarning(UserWarning):
    """Base class of every warning that the package gives."""


class DataWarning(PanelFormulaWarning):
    """The data were converted, or some of them could not be used."""


class ConvergenceWarning(PanelFormulaWarning):
    """A solver stopped before it reached its tolerance."""


class InferenceWarning(PanelFormulaWarning):
    """An estimate or its interval is less reliable than usual."""


@contextmanager
def muted() -> Iterator[None]:
    """Give no warnings in this thread, for a caller that refits many times and reports once."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


def warn(message: str, category: type[PanelFormulaWarning] = PanelFormulaWarning) -> None:
    """Give a warning that points at the line which called into the package."""
    if _MUTED.get():
        return
    frame: FrameType | None = sys._getframe()
    depth = outermost = 1
    while frame is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE):
            outermost = depth
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=outermost + 1)
