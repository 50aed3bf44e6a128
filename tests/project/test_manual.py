"""The README and the manual run, and say what is true."""

import doctest
import importlib
import inspect
import re

import pytest
from matplotlib import pyplot as plt

import meerr
from tests.helpers import ROOT, code_blocks
from tests.project.figures import assert_quoted, assert_same_plot, assert_same_text

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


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
        assert_same_text(capsys.readouterr().out, shown, page.name)
    if page == README:
        assert_same_plot(tmp_path / "fiber.png", ROOT / "docs/fiber.png", page.name)


def test_readmes_prose_quotes_its_output():
    prose, shown = README.read_text(encoding="utf-8"), code_blocks(README, "output")[0]
    # The prose gives the sizes of slopes that are negative.
    assert_quoted(prose, "BMI lower by", shown, r"log2\(fiber\) +-")
    assert_quoted(prose, "the error says", shown, r"log2\(fiber\).* -")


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
        path = ROOT / "benchmarks" / module
        path = path / "__main__.py" if path.is_dir() else path.with_suffix(".py")
        source = path.read_text(encoding="utf-8")
        assert 'if __name__ == "__main__":' in source, module
    assert not re.search(r"<!-- table: .* -->\n(?!\|)", text)


def test_reference_names_the_whole_public_surface():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    classes = (
        meerr.MeasurementErrorModel,
        meerr.Results,
        meerr.PredictionRule,
        meerr.LatentDistribution,
        meerr.PooledResults,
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
