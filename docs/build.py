"""Build the site with Sphinx: ``python docs/build.py FOLDER``. Any warning fails it.

The pages are first gathered from the repository. Equations become MathML, so the site
needs no script from elsewhere.
"""

import base64
import posixpath
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from sphinx.cmd.build import build_main

ROOT = Path(__file__).parents[1]
PLACES = {"README.md": "about.md", "data/README.md": "data.md", "LICENSE": "licence.md"}
CONTENTS = {
    "Manual": "about formula groups readings analyses reference options limits "
    "files coming-from-r data api",
    "Evidence": "method numerics accuracy truth evidence paper speed citing",
    "The code": "architecture licence",
}
CLASSES = (
    "MeasurementErrorModel Results PredictionRule LatentDistribution PooledResults "
    "Family"
)
CONFIGURATION = """
project = html_title = "meerr"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
# scikit-learn adds these, with links into its own manual.
routing = "set_fit_request,set_predict_request,set_score_request"
autodoc_default_options = {"exclude-members": routing}
"""


def _place(path: str) -> str:
    """Return where a file of the repository stands in the site."""
    return PLACES.get(path, path.removeprefix("docs/").replace(".ipynb", ".md"))


def _page(text: str, path: str) -> str:
    """Turn links between files into links between pages, and set the equations."""

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), link[1]))
        folder = posixpath.dirname(_place(path)) or "."
        return f"]({posixpath.relpath(_place(target), folder)}"

    def equation(block: re.Match[str]) -> str:
        return f'<div class="equation">{convert(block[1], display="block")}</div>'

    text = re.sub(r"\]\(([\w./-]+)(?=[#)])", moved, text).replace(
        "```output", "```text"
    )
    return re.sub(r"^```math\n(.*?)^```", equation, text, flags=re.S | re.M)


def _notebook(path: Path, folder: Path) -> str:
    """Return a notebook's text, code and stored outputs, and write its pictures."""
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        code = cell.cell_type == "code"
        parts.append(f"```python\n{cell.source}\n```" if code else cell.source)
        for output in cell.get("outputs", []):
            shown, name = output.get("data", {}), f"{path.stem}-{len(parts)}.png"
            if "image/png" in shown:
                (folder / name).write_bytes(base64.b64decode(shown["image/png"]))
                parts.append(f"![The plot that this code draws]({name})")
            else:
                text = shown.get("text/plain") or output.get("text", "")
                parts.append(f"```text\n{text.rstrip()}\n```")
    return "\n\n".join(parts)


def _api() -> str:
    members = "\n   :members:\n   :inherited-members:"
    entries = [
        *(f"autofunction:: meerr.{name}" for name in ("deconvolve", "pool", "load")),
        *(f"autoclass:: meerr.{name}{members}" for name in CLASSES.split()),
        *(
            f"automodule:: meerr.{n}\n   :members:"
            for n in ("studies", "sklearn", "datasets")
        ),
    ]
    return "Docstrings\n==========\n\n" + "".join(
        f".. {entry}\n\n" for entry in entries
    )


def gather(source: Path) -> None:
    """Write every page of the site into a folder."""
    for folder in "vignettes", "static":
        (source / folder).mkdir()
    shutil.copy(ROOT / "docs/site.css", source / "static")
    shutil.copy(ROOT / "docs/fiber.png", source)
    paths = [*PLACES, *(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
    pages = {path: (ROOT / path).read_text(encoding="utf-8") for path in paths}
    pages["LICENSE"] = "# Licence\n\n" + pages["LICENSE"]
    notebooks = sorted(
        (ROOT / "vignettes").glob("*.ipynb"), key=lambda p: int(p.stem.split("-")[0])
    )
    for path in notebooks:
        pages[f"vignettes/{path.name}"] = _notebook(path, source / "vignettes")
    vignettes = " ".join(f"vignettes/{path.stem}" for path in notebooks)
    for caption, names in {"Vignettes": vignettes, **CONTENTS}.items():
        lines = [
            "",
            "```{toctree}",
            ":hidden:",
            f":caption: {caption}",
            *names.split(),
            "```",
            "",
        ]
        pages["docs/index.md"] += "\n".join(lines)
    files = {_place(path): _page(text, path) for path, text in pages.items()}
    for name, text in (files | {"api.rst": _api(), "conf.py": CONFIGURATION}).items():
        (source / name).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        gather(Path(folder))
        sys.exit(build_main(["-W", "-q", folder, sys.argv[1]]))
