"""The vignettes give the figures that they show, and their prose quotes those figures.

After a change that is meant to move them, run ``python vignettes/rerun.py``.
"""

import base64
import io
import re

import nbformat
import pytest
from matplotlib.figure import Figure

from tests.project.figures import (
    NUMBER,
    assert_quoted,
    assert_same_plot,
    assert_same_text,
)
from vignettes.rerun import NOTEBOOKS, executed

# A number in the prose is a setting that the notebook's code holds, or is listed here.
# A result: the words before it in the prose, and the label before it in the outputs.
RESULTS = {
    "3-odds-ratio": {
        "fiber falls from": r"upper\n0",
        r"fiber falls from \S+ to": r"conf_high\n.*\nlog2\(fiber\)",
    },
    "6-limit-of-detection": {"Of the mercury results,": "Censored readings:"},
    "9-survey": {r"simulated\*\*:": "Clusters:", "clusters in": "Strata:"},
    "12-paper-simulations": {"All six cover about": r"m\d[sc]"},
}
# A phrase whose numbers come from elsewhere: the paper, or a default of its studies.
CITED = {
    "11-choosing-an-interval": ["NHANES 2017–2018"],
    "12-paper-simulations": ["their 90% intervals", "The paper has 100 data sets"],
    "13-alzheimers": [
        "Amyloid-beta 42",
        "the paper reports AUCs of 0.769 to 0.778",
        "0.735 to 0.755 for the mean strategy",
    ],
}
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def cells(notebook, kind):
    return [cell for cell in notebook.cells if cell.cell_type == kind]


def printed(cell):
    return "\n".join(
        output.data["text/plain"] if "data" in output else output.text
        for output in cell.outputs
    )


def pictures(cell):
    return [
        io.BytesIO(base64.b64decode(output.data["image/png"]))
        for output in cell.outputs
        if "image/png" in output.get("data", {})
    ]


@each_notebook
def test_vignette_gives_its_stored_outputs(path):
    stored = cells(nbformat.read(path, as_version=4), "code")
    assert sum("data" in output for cell in stored for output in cell.outputs) > 2
    for new, old in zip(cells(executed(path), "code"), stored, strict=True):
        where = f"Cell {new.execution_count} of {path.name}"
        assert_same_text(printed(new), printed(old), where)
        assert pictures(new) or not re.search(r"\.plot\w*\(", new.source), where
        for fresh, shown in zip(pictures(new), pictures(old), strict=True):
            assert_same_plot(fresh, shown, where)


@each_notebook
def test_numbers_in_the_prose_are_backed(path):
    notebook = nbformat.read(path, as_version=4)
    code = cells(notebook, "code")
    prose = "\n".join(cell.source for cell in cells(notebook, "markdown"))
    rest = prose
    results = RESULTS.get(path.stem, {})
    for words, label in results.items():
        assert_quoted(prose, words, "\n".join(map(printed, code)), label)
    quotes = [re.search(rf"{words}\s+{NUMBER}", prose)[0] for words in results]
    for phrase in sorted(quotes + CITED.get(path.stem, []), key=len, reverse=True):
        assert phrase in prose
        rest = rest.replace(phrase, "")

    standing_alone = rf"(?<![\w.])({NUMBER})(%?)"
    source = "\n".join(cell.source for cell in code)
    settings = {float(number) for number, _ in re.findall(standing_alone, source)}
    levels = {round(100 * (1 - alpha), 6) for alpha in settings}
    unbacked = [
        number + percent
        for number, percent in re.findall(standing_alone, re.sub("`.*?`", "", rest))
        if float(number) not in (levels if percent else settings)
    ]
    assert not unbacked, "List each in RESULTS or CITED."


def test_the_lists_name_notebooks_that_exist():
    assert {*RESULTS, *CITED} <= {path.stem for path in NOTEBOOKS}


@pytest.mark.parametrize(
    ("shown", "near", "far"),
    [
        ("se 0.9370", "se  0.9372", "se 0.9400"),
        ("se 0.12", "se 0.13", "se 0.14"),
        ("X 0.00", "X -0.00", "Z 0.00"),
        ("X -2.49", "X -2.50", "X 2.49"),
        ("failed 0 in 1.5 s", "failed 0 in 20.1 s", "failed 1 in 1.5 s"),
        ("p 3.312317e-16", "p 3.35e-16", "p 3.312317e-15"),
        ("<at 0x7f3a> 1.0", "<at 0x55e0> 1.0", "<at 0x7f3a> NaN"),
    ],
)
def test_only_the_last_digits_of_an_output_may_move(shown, near, far):
    assert_same_text(near, shown, "It")
    with pytest.raises(AssertionError, match="but gives"):
        assert_same_text(far, shown, "It")


def test_axes_with_a_legend_alone_are_a_blank_plot():
    figure, file = Figure(), io.BytesIO()
    ax = figure.add_subplot(xlabel="X", ylabel="y")
    ax.plot([], [], label="corrected")
    ax.plot([], [], label="naive")
    ax.legend()
    figure.savefig(file)
    with pytest.raises(AssertionError, match="blank"):
        assert_same_plot(*(io.BytesIO(file.getvalue()) for _ in range(2)), "It")
