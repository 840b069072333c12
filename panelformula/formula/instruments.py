"""Refusing a formula that puts one variable on both sides of the line between exogenous and not."""

from collections.abc import Sequence

from formulaic.parser.types import Factor, Term

from panelformula._errors import FormulaError
from panelformula.formula.evaluate import names_in
from panelformula.formula.parsing import Formula
from panelformula.formula.syntax import SHIFTS


def check_sides(formula: Formula, exogenous: Sequence[Term]) -> None:
    """Raise if an endogenous regressor, or the outcome, also counts as exogenous."""
    roles = {"an exogenous regressor": exogenous, "an instrument": formula.instruments}
    for term in formula.endogenous:
        own = _current(term.factors)
        for role, others in roles.items():
            for other in (each for each in others if each.degree):
                if other == term or (len(own) == 1 and own <= _current(other.factors)):
                    raise FormulaError(
                        f"{term} is on both sides: it is endogenous, and {other} is {role}. List "
                        "every term that holds it before the ~ of 'd ~ z', and nowhere else."
                    )
    for term in formula.instruments:
        if term in exogenous:
            raise FormulaError(
                f"{term} is on both sides: it is a regressor and an instrument. Exogenous "
                "regressors instrument themselves, so list only excluded variables in 'd ~ z'."
            )
    for term in (*formula.endogenous, *formula.instruments):
        if formula.outcome in term.factors:
            raise FormulaError(f"The outcome {term} is on both sides. Remove it from 'd ~ z'.")


def _current(factors: Sequence[Factor]) -> set[str]:
    """Return the columns that these factors read in the observation's own period."""
    unshifted = (f for f in factors if not any(f"{shift}(" in f.expr for shift in SHIFTS))
    return set().union(*map(names_in, unshifted))
