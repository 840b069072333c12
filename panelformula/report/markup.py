"""The former home of `Table`."""

from panelformula.report.record import Table

__all__ = ["Table"]
