"""Store the numbers and names of a release, which later ones must keep.

Against an install of the release, this writes a file named for its version:

    python -m tests.released.record

A number may change later only for a reason that the page on upgrading gives. This stores the new
numbers of the cases that match a regular expression, under words from that page:

    python -m tests.released.record "The jackknife with period effects" "wagepan 2 .* jackknife"
"""

import inspect
import json
import re
import sys
import warnings
from pathlib import Path

import numpy as np

import panelformula as pfm
from tests.released.cases import cases, numbers

FOLDER = Path(__file__).parent
LATEST = "0.2.0"
# Solvers stop at a relative tolerance, and where they stop depends on the BLAS.
TOLERANCE = {"rtol": 1e-6, "atol": 1e-9}


def read(name):
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


def write(name, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (FOLDER / f"{name}.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


def expected():
    """Return each case's numbers: the latest release's, unless they have changed since."""
    released = read(LATEST)
    stored = {name: released[f"numbers: {name}"] for name in cases()}
    return stored | {name: change["numbers"] for name, change in read("changes").items()}


def names():
    """Return each public name with its arguments, in order."""
    data = pfm.datasets.load("grunfeld")
    makers = pfm.quantreg, pfm.heterogeneity, pfm.npquantreg, pfm.local_projections
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pfm.PanelFormulaWarning)
        models = [make("invest ~ value | firm", data) for make in makers]
        result = models[0].fit([0.4, 0.6])
        values = [*models, result.summary(), result.dropped, result.test_equal_slopes()]
        values += [result.get_margeff(), result.get_prediction(), result.summary().tables[0]]
    owners = {type(each).__name__: each for each in values}
    owners |= {"pfm": pfm, "datasets": pfm.datasets, "simulate": pfm.simulate}
    owners |= {name: getattr(pfm, name) for name in dir(pfm) if name.endswith("Results")}
    arguments = {}
    for label, owner in owners.items():
        for name in dir(owner):
            if name.startswith("_") or hasattr(list, name):
                continue
            member = getattr(owner, name)
            takes = inspect.isroutine(member) or member is pfm.Factors
            parameters = inspect.signature(member).parameters.values() if takes else ()
            arguments[f"{label}.{name}"] = [f"{each.kind.name} {each.name}" for each in parameters]
    return arguments


def record_change(reason, pattern):
    changes, before = read("changes"), expected()
    for name, case in cases().items():
        if not re.search(pattern, name):
            continue
        now = numbers(case)
        if len(now) != len(before[name]) or not np.allclose(now, before[name], **TOLERANCE):
            reasons = {reason, *changes.get(name, {}).get("reasons", ())}
            changes[name] = {"reasons": sorted(reasons), "numbers": now}
            print("changed:", name)
    write("changes", dict(sorted(changes.items())))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        record_change(*sys.argv[1:])
    else:
        stored = {f"numbers: {name}": numbers(case) for name, case in cases().items()}
        write(pfm.__version__, names() | stored)
        write("changes", {})
