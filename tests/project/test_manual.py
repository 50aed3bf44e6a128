"""The README, the manual and the vignettes run, and say what is true."""

import doctest
import importlib
import inspect
import re

import nbformat
import numpy as np
import pytest
from matplotlib import pyplot as plt
from nbclient import NotebookClient

import meerr
from tests.helpers import ROOT, code_blocks

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = re.compile(r"-?\d+\.?\d*")


def name(path):
    return path.name


@pytest.mark.parametrize(
    "page", [p for p in PAGES if code_blocks(p, "python")], ids=name
)
def test_python_blocks_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "page"}
    for block in code_blocks(page, "python"):
        exec(block, variables)
    plt.close("all")
    assert "meerr" in variables
    if shown := "".join(code_blocks(page, "output")):
        printed = capsys.readouterr().out
        assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
        # Last digits differ between machines and versions of numpy.
        numbers = (np.array(NUMBER.findall(text), float) for text in (printed, shown))
        np.testing.assert_allclose(*numbers, rtol=0.01, atol=0.002)


def test_readme_command_runs_the_example():
    script = ROOT / code_blocks(README, "sh")[0].split()[-1]
    assert script.read_text(encoding="utf-8") == code_blocks(README, "python")[0]


def test_ci_calls_the_readmes_test_command():
    command = code_blocks(README, "sh")[1].split("/")[-1].strip()
    assert (ROOT / ".ci" / "run").read_text().splitlines()[-1] == command


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_and_benchmarks_exist_and_tables_are_filled(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\(([\w./-]+)[#)]", text):
        assert (page.parent / target).exists(), target
    for module in re.findall(r"python -m benchmarks\.(\w+)", text):
        source = (ROOT / "benchmarks" / f"{module}.py").read_text(encoding="utf-8")
        assert 'if __name__ == "__main__":' in source, module
    assert not re.search(r"<!-- table: .* -->\n(?!\|)", text)


def test_reference_names_the_whole_public_surface():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    classes = (
        meerr.MeasurementErrorModel,
        meerr.Results,
        meerr.PredictionRule,
        meerr.LatentDistribution,
    )
    members = [
        (module, key)
        for module in (meerr, meerr.studies, meerr.datasets)
        for key in module.__all__
    ]
    members += [(each, key) for each in classes for key in dir(each)]
    for owner, key in members:
        if not key.startswith("_"):
            assert re.search(rf"\b{key}\b", text), key
            assert inspect.getdoc(getattr(owner, key)), key


WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "meerr").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(module))
    plt.close("all")
    assert failed == 0 < attempted


@pytest.mark.parametrize("path", sorted((ROOT / "vignettes").glob("*.ipynb")), ids=name)
def test_vignette_has_outputs_and_runs(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    stored = [sum("data" in output for output in cell.outputs) for cell in code]
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    NotebookClient(
        notebook, timeout=300, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert [sum("data" in output for output in cell.outputs) for cell in code] == stored
    assert sum(stored) > 2
