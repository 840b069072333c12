"""Runs the code in the README, the vignettes and the manual, and keeps what they show current.

A `python` block is run. A `text` block straight after it shows what it prints. An image straight
after those is the figure that it drew. To rewrite every output, figure and notebook:

    python -m tests.documents [PAGE ...]
"""

import contextlib
import io
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
from matplotlib import pyplot

import panelformula as pfm
from tests.support import ROOT

PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("vignettes/*.md")),
    *sorted(ROOT.glob("vignettes/manual/*.md")),
]
LESSONS = [page for page in PAGES if page.name[0].isdigit()]
BLOCK = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n.*?```\n)?(?P<image>\n!\[[^\]]*\]\((?P<path>[^)]*)\)\n)?",
    re.DOTALL,
)
RELATIVE_LINK = re.compile(r"\]\((?!\w+:|#)")


def run(page, draw=False):
    """Return the page with the output that its code gives now. With `draw`, save its figures."""
    namespace = {"__name__": "lesson"}

    def execute(block):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            exec(compile(block["code"], str(page), "exec"), namespace)
        assert bool(pyplot.get_fignums()) == bool(block["image"]), f"Figure? {block['code']}"
        if block["image"] and draw:
            pyplot.gcf().savefig(page.parent / block["path"], dpi=100, metadata={"Software": None})
        pyplot.close("all")
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().rstrip().splitlines())
        output = f"\n```text\n{lines}```\n" * bool(lines)
        return f"```python\n{block['code']}```\n{output}{block['image'] or ''}"

    # A filter that one block sets holds for the rest of its page, as it would for a reader.
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("always", pfm.PanelFormulaWarning)
        warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")
        return BLOCK.sub(execute, page.read_text(encoding="utf-8"))


def companions(page):
    """Return a lesson's notebook and script, by path."""
    text, cells, start = page.read_text(encoding="utf-8"), [], 0
    for block in BLOCK.finditer(text):
        cells += [("markdown", text[start : block.start()]), ("code", block["code"])]
        start = block.end()
    cells = [(kind, source.strip()) for kind, source in [*cells, ("markdown", text[start:])]]
    # A notebook lies one folder below its lesson.
    cells = [
        (kind, RELATIVE_LINK.sub("](../", source) if kind == "markdown" else source)
        for kind, source in cells
        if source
    ]
    empty = {"markdown": {}, "code": {"outputs": [], "execution_count": None}}
    notebook = {
        "cells": [
            {"cell_type": kind, "id": str(j), "metadata": {}, "source": source, **empty[kind]}
            for j, (kind, source) in enumerate(cells)
        ],
        "metadata": {"kernelspec": {"name": "python3", "display_name": "Python 3"}},
        "nbformat": 4,
        "nbformat_minor": 5,
    }
    title = text.partition("\n")[0].lstrip("# ")
    code = "\n\n".join(source for kind, source in cells if kind == "code")
    script = f'"""{title} The code of ../{page.name}."""\n\n{code}\n\nplt.show()\n'
    stem = page.parent / "run" / page.stem
    return {
        stem.with_suffix(".ipynb"): json.dumps(notebook, indent=1) + "\n",
        stem.with_suffix(".py"): script,
    }


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        page.write_text(run(page, draw=True), encoding="utf-8")
        if page.name[0].isdigit():
            for path, content in companions(page).items():
                path.write_text(content, encoding="utf-8")
