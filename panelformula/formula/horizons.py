"""A formula with its outcome moved some periods ahead."""

import re

from formulaic.parser.types import Factor

from panelformula.formula.parsing import parse

# Everything up to the first ~ that is outside quotes and backticks.
_LEFT_SIDE = re.compile(r"""(?:`[^`]*`|"[^"]*"|'[^']*'|[^~])*?~""")


def at_horizon(text: str, horizon: int, cumulative: bool) -> str:
    """Return the formula for ``lead(y, horizon)``, less ``lag(y)`` if `cumulative`."""
    outcome = parse(text).outcome
    plain = outcome.eval_method is not Factor.EvalMethod.LOOKUP or outcome.expr.isidentifier()
    y = outcome.expr if plain else f"`{outcome.expr}`"
    ahead = f"lead({y}, {horizon})" if horizon else y
    left = f"I({ahead} - lag({y}))" if cumulative else ahead
    return _LEFT_SIDE.sub(lambda _: f"{left} ~", text, count=1)
