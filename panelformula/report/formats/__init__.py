"""One module for each output format. Each has a `render` that takes a `Report`.

`save` chooses among them by a file's ending. Word and Excel need the optional ``office`` extra, so
their modules are imported only when such a file is asked for.
"""

import importlib
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from panelformula._errors import MissingPackageError, OptionError
from panelformula.report.formats import html, latex, markdown, text
from panelformula.report.record import Report


def _render_office(module: str, package: str, report: Report) -> bytes:
    """Render with a module of this folder that imports an optional package."""
    try:
        renderer = importlib.import_module(f"{__name__}.{module}")
    except ImportError as error:
        raise MissingPackageError(
            f"Saving for {module.capitalize()} needs the {package} package, which could not be "
            f'imported. Install it with: pip install "panelformula[office]"'
        ) from error
    return renderer.render(report)


_RENDERERS: dict[str, Callable[[Report], str | bytes]] = {
    ".txt": text.render,
    ".md": markdown.render,
    ".tex": latex.render,
    ".html": html.render_page,
    ".docx": partial(_render_office, "word", "python-docx"),
    ".xlsx": partial(_render_office, "excel", "openpyxl"),
}


def save(report: Report, path: str | os.PathLike[str]) -> None:
    """Write a report in the format that the file's ending names."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"Give the name of a file, such as 'table.docx'; got {path!r}.")
    file = Path(path).expanduser()
    render = _RENDERERS.get(file.suffix.lower())
    if render is None:
        raise OptionError(
            f"Cannot tell the format of {path}. End its name with one of {', '.join(_RENDERERS)}."
        )
    content = render(report)
    if isinstance(content, bytes):
        file.write_bytes(content)
    else:
        file.write_text(content, encoding="utf-8")
