import os
import subprocess
import sys
import zipfile

from hatchling.builders.wheel import WheelBuilder

from tests.helpers import ROOT, code_blocks


def test_wheel_runs_the_readme_example_outside_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(
        directory=str(tmp_path), versions=["standard"]
    )
    with zipfile.ZipFile(wheel) as zipped:
        zipped.extractall(tmp_path / "site")
    example = code_blocks(ROOT / "README.md", "python")[0]
    script = f"{example}\nprint(meerr.__file__, meerr.datasets.describe('nhanes_diet'))"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "PYTHONUTF8": "1"}
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, encoding="utf-8"
    )
    assert str(tmp_path / "site") in output
    assert "log2(fiber)" in output
    assert "CDC" in output
