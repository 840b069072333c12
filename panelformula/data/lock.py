"""The former home of `one_at_a_time`."""

from panelformula.data.table import one_at_a_time

__all__ = ["one_at_a_time"]
