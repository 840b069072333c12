"""Refusing a formula that puts one variable on both sides of the line between exogenous and not."""

from collections.abc import Mapping, Sequence

from formulaic.parser.types import Term

from panelformula._errors import FormulaError
from panelformula.data.columns import Notify
from panelformula.data.terms import TermFactor
from panelformula.formula.parsing import Formula


def check_sides(
    formula: Formula,
    exogenous: Sequence[Term],
    described: Mapping[str, TermFactor],
    notify: Notify,
) -> None:
    """Raise if an endogenous regressor, or the outcome, also counts as exogenous.

    Where a design can be sound all the same, as when diff(d) instruments d, there is a warning.
    """

    def reads(term: Term) -> set[tuple[str, int]]:
        """Return each column that a term reads, with each lag at which it does."""
        return {
            (column, lag)
            for factor in term.factors
            for column, lags in described[factor.expr].reads.items()
            for lag in lags
        }

    exogenous = [term for term in exogenous if term.degree]
    for term in formula.instruments:
        if term in exogenous:
            raise FormulaError(
                f"{term} is on both sides: it is a regressor and an instrument. Exogenous "
                "regressors instrument themselves, so list only excluded variables in 'd ~ z'."
            )
    for term in (*formula.endogenous, *formula.instruments):
        if formula.outcome in term.factors:
            raise FormulaError(f"The outcome {term} is on both sides. Remove it from 'd ~ z'.")
    outcome = _latest(reads(Term([formula.outcome])))
    for term in formula.instruments:
        if outcome and outcome <= reads(term):
            notify(
                f"The instrument {term} holds the outcome's own value, so it moves with the error "
                "and can hardly be valid. Use an earlier lag, or another variable."
            )

    roles = [(term, "an exogenous regressor") for term in exogenous]
    roles += [(term, "an instrument") for term in formula.instruments]
    in_instruments = set().union(*map(reads, formula.instruments))
    for term in formula.endogenous:
        latest = _latest(reads(term))
        # In d:w ~ z:w the endogenous variable is d.
        suspects = latest - in_instruments or latest
        is_one_current_column = [lag for _, lag in reads(term)] == [0]
        for other, role in roles:
            if other != term and not (suspects and suspects <= reads(other)):
                continue
            both_sides = f"{term} is on both sides: it is endogenous, and {other} is {role}"
            fix = "List every term that holds it before the ~ of 'd ~ z', and nowhere else."
            is_current = all(lag == 0 for column, lag in reads(other) if (column, 0) in suspects)
            if other == term or (is_one_current_column and (is_current or other in exogenous)):
                raise FormulaError(f"{both_sides}. {fix}")
            notify(
                f"{both_sides} that holds the same value. The estimates are consistent only if "
                f"{other} is unrelated to the error even so. If it is not, make it endogenous too "
                "or remove it."
            )


def _latest(reads: set[tuple[str, int]]) -> set[tuple[str, int]]:
    """Keep each column's most recent value. Earlier ones may well be exogenous."""
    return {(column, min(lag for other, lag in reads if other == column)) for column, _ in reads}
