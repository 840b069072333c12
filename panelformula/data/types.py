"""The former name of `panelformula.data.design`."""

from panelformula.data.design import Design, Dropped, Grouping, Instruments, NewData, Timeline

__all__ = ["Design", "Dropped", "Grouping", "Instruments", "NewData", "Timeline"]
