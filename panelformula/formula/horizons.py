"""The former home of `at_horizon`."""

from panelformula.formula.parsing import at_horizon

__all__ = ["at_horizon"]
