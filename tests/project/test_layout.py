"""Imports run one way through the package, and the tests mirror its folders."""

import ast
import graphlib
import subprocess
import sys

from tests.helpers import ROOT

LAYERS = [
    "numerics",
    "formula",
    "distributions",
    "core",
    "groups",
    "data",
    "latent",
    "terms",
    "measurement",
    "outcomes",
    "encoding",
    "quadrature",
    "inference",
    "intervals",
    "corrected",
    "working",
    "learnt",
    "predictors",
    "estimators",
    "checks",
    "storage",
    "prediction",
    "report",
    "studies",
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path
    for path in (ROOT / "meerr").rglob("*.py")
}


def imports(path):
    # Results name their model for the type checker alone, in an `if`.
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in tree.body if path.name == "results.py" else ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module in FILES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in FILES else node.module


GRAPH = {name: set(imports(path)) for name, path in FILES.items()}


def test_no_import_cycle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(FILES)


def test_a_layer_imports_only_from_earlier_ones():
    for k, layer in enumerate(LAYERS):
        used = {
            other.split(".")[1]
            for name in GRAPH
            if name.startswith(f"meerr.{layer}.")
            for other in GRAPH[name]
        }
        assert used and not used & set(LAYERS[k + 1 :]), layer


def test_importing_leaves_out_the_optional_and_the_slow():
    script = "import sys, meerr; print(*sys.modules)"
    loaded = subprocess.check_output(
        [sys.executable, "-c", script], cwd=ROOT, text=True
    )
    unwanted = {"matplotlib", "sklearn", "statsmodels.api", "dask", "scipy.stats"}
    assert not unwanted & set(loaded.split())


def folders(top, pattern):
    return {path.parent.relative_to(top).as_posix() for path in top.rglob(pattern)}


def test_the_tests_have_the_sources_folders():
    source = folders(ROOT / "meerr", "*.py")
    tested = folders(ROOT / "tests", "test_*.py")
    assert tested - {"project", "truth"} == source


def test_a_test_file_at_the_top_is_named_for_a_module():
    modules = {path.stem.lstrip("_") for path in (ROOT / "meerr").glob("*.py")}
    subjects = {
        path.stem.removeprefix("test_") for path in (ROOT / "tests").glob("test_*.py")
    }
    assert subjects and subjects <= modules


def test_the_two_scores_do_not_import_each_other():
    for own, other in ("moments", "semiparametric"), ("semiparametric", "moments"):
        files = [name for name in GRAPH if name.startswith(f"meerr.estimators.{own}.")]
        used = {each for name in files for each in GRAPH[name]}
        assert used and not [e for e in used if f"estimators.{other}" in e]
