"""Adds the README, the vignettes and the data notes to the site, and sets equations.

Equations become MathML at build time, so the site needs no script from elsewhere.
"""

import base64
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PLACES = {"README.md": "index.md", "data/README.md": "data.md"}
API = """# Docstrings

::: meerr.MeasurementErrorModel
    options: {merge_init_into_class: false}
::: meerr.Results
::: meerr.PredictionRule
::: meerr.load
::: meerr.Family
::: meerr.studies
::: meerr.sklearn
::: meerr.datasets
"""


def _place(path: str) -> str:
    """Return where a file of the repository stands in the site."""
    return PLACES.get(path, path.removeprefix("docs/").replace(".ipynb", ".md"))


def _relinked(text: str, path: str) -> str:
    """Turn links between the repository's files into links between pages."""

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), link[1]))
        folder = posixpath.dirname(_place(path)) or "."
        return f"]({posixpath.relpath(_place(target), folder)}"

    return re.sub(r"\]\(([\w./-]+)(?=[#)])", moved, text)


def _cells(path: Path) -> Iterator[str | bytes]:
    """Yield a notebook's text, code and stored outputs. Pictures come as bytes."""
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "markdown":
            yield cell.source
            continue
        yield f"```python\n{cell.source}\n```"
        for output in cell.outputs:
            shown = output.get("data", {})
            if "image/png" in shown:
                yield base64.b64decode(shown["image/png"])
            else:
                text = shown.get("text/plain") or output.get("text", "")
                yield f"```text\n{text.rstrip()}\n```"


def on_files(files: Files, config: Any) -> Files:
    """Add the pages that live outside the docs folder."""

    def add(place: str, content: str | bytes) -> None:
        files.append(File.generated(config, place, content=content))

    add("api.md", API)
    add("LICENSE", (ROOT / "LICENSE").read_bytes())
    for path, place in PLACES.items():
        add(place, _relinked((ROOT / path).read_text(encoding="utf-8"), path))
    for notebook in (ROOT / "vignettes").glob("*.ipynb"):
        parts = []
        for k, part in enumerate(_cells(notebook)):
            if isinstance(part, bytes):
                add(f"vignettes/{notebook.stem}-{k}.png", part)
                part = f"![The plot that this code draws]({notebook.stem}-{k}.png)"
            parts.append(part)
        path = f"vignettes/{notebook.name}"
        add(_place(path), _relinked("\n\n".join(parts), path))
    return files


def on_page_markdown(text: str, page: Any, **_: Any) -> str:
    """Mend the manual's links to other folders, and set its equations."""
    if page.file.generated_by is None:
        text = _relinked(text, f"docs/{page.file.src_uri}")

    def equation(block: re.Match[str]) -> str:
        return f'<div class="equation">{convert(block[1], display="block")}</div>'

    # A table's cell needs its bars escaped on a forge, but not in code here.
    text = re.sub(r"`[^`\n]*`", lambda code: code[0].replace(r"\|", "|"), text)
    return re.sub(r"^```math\n(.*?)^```", equation, text, flags=re.S | re.M)
