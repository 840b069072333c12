"""What the three model classes share."""

from panelformula.formula.source import Source


class Model:
    """A formula bound to its data."""

    def __init__(self, source: Source) -> None:
        self._source = source

    @property
    def formula(self) -> str:
        """The formula."""
        return self._source.formula.text

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._source.formula.outcome.expr

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}>"
