"""Run the notebooks and store their outputs: ``python vignettes/rerun.py [NOTEBOOK]``.

With no notebook named, it runs them all. It needs meerr's test extra.
"""

import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted((ROOT / "vignettes").glob("*.ipynb"))
# A warning starts with the file that raised it, whose path differs in each run.
SOURCE_OF_WARNING = re.compile(r"^.*\.py:\d+: (?=\w*Warning: )", re.MULTILINE)


def executed(path):
    """Return a notebook with fresh outputs, from the meerr of this repository."""
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    # Whether a progress bar shows depends on the machine's speed.
    environment = os.environ | {"PYTHONPATH": str(ROOT), "TQDM_DISABLE": "1"}
    environment.pop("MPLBACKEND", None)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(
            notebook, timeout=300, record_timing=False, coalesce_streams=True
        ).execute(cwd=folder, env=environment)
    notebook.metadata = metadata
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.output_type == "stream":
                output.text = SOURCE_OF_WARNING.sub("", output.text)
    return notebook


if __name__ == "__main__":
    for path in sys.argv[1:] or NOTEBOOKS:
        nbformat.write(executed(path), path)
        print(Path(path).name)
