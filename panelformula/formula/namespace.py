"""The caller's variables that a formula refers to."""

import importlib
import pickle
import re
import sys
from collections.abc import Container, Mapping
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from panelformula._errors import FormulaError

# Quoted text, attributes and keywords such as df= name no variable; but Q("x") does.
_NO_VARIABLE = re.compile(
    r"""(`[^`]*`)|(?<!Q\()(?:"[^"]*"|'[^']*')|(?<=[\w)\]])\.[^\W\d]\w*|\b\w+\s*=(?!=)"""
)


class Namespace(dict[str, Any]):
    """Variables by name. Modules pickle by name, and what cannot pickle raises when used."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Namespace":
        # Nothing here is ever changed, and a copy would otherwise go the way of pickling.
        return Namespace(self)

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {
            name: value.__name__ for name, value in self.items() if isinstance(value, ModuleType)
        }
        values = {
            name: value if _portable(value) else partial(_left_behind, name)
            for name, value in self.items()
        }
        return _restore, (values, modules)


def _portable(value: Any) -> bool:
    """Say whether another process could unpickle a value."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False
    return not (callable(value) and getattr(value, "__module__", "") == "__main__")


def _left_behind(name: str, *args: Any, **keywords: Any) -> None:
    raise FormulaError(
        f"The formula's {name}() could not be pickled with these results. Fit the model again, or "
        "define the function in a module that can be imported."
    )


def _restore(values: dict[str, Any], modules: dict[str, str]) -> Namespace:
    imported = {name: importlib.import_module(module) for name, module in modules.items()}
    return Namespace(values | imported)


def capture(*texts: Any) -> Namespace:
    """Return the variables named in `texts`, from the caller of the function that calls this."""
    frame = sys._getframe(2)
    visible = frame.f_globals | dict(frame.f_locals)
    names = {name for text in texts if isinstance(text, str) for name in _words(text)}
    captured = Namespace({name: visible[name] for name in names & visible.keys()})
    for name, value in captured.items():
        if isinstance(value, np.ndarray | pd.Series | list):
            captured[name] = value.copy()
    return captured


def _words(text: str) -> list[str]:
    return re.findall(r"\w+", _NO_VARIABLE.sub(r" \1 ", text))


def unshadowed(namespace: Mapping[str, Any], formula: str, columns: Container[str]) -> Namespace:
    """Return the variables that a formula can reach: those it calls, or no column stands for."""
    called = set(re.findall(r"(\w+)\s*\(", formula))
    names = [name for name in _words(formula) if name in called or name not in columns]
    return Namespace({name: namespace[name] for name in names if name in namespace})
