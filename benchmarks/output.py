"""Writing a benchmark's table to its CSV file and into the manual."""

import re
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent
RESULTS, DOCS = HERE / "results", HERE.parent / "docs"


def reference(name: str) -> pd.DataFrame:
    """Return a table of figures from outside the project."""
    return pd.read_csv(HERE / "reference" / f"{name}.csv", dtype={"simulation": str})


def save(name: str, table: pd.DataFrame) -> None:
    """Write a table to the results folder."""
    table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.5g")


def show(name: str, table: pd.DataFrame) -> None:
    """Print a table, and put it under its ``<!-- table: name -->`` in the manual."""
    cells = table.map(_cell).to_numpy().tolist()
    rows = [list(table.columns), ["---"] * table.shape[1], *cells]
    text = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    print(text)
    place = re.compile(rf"(<!-- table: {name} -->\n)(\|.*\n)*")
    for page in DOCS.glob("*.md"):
        old = page.read_text(encoding="utf-8")
        if (new := place.sub(lambda found: found[1] + text, old)) != old:
            page.write_text(new, encoding="utf-8")


def publish(name: str, table: pd.DataFrame) -> None:
    """Save a table and show it."""
    save(name, table)
    show(name, table)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if pd.isna(value):
        return ""
    return f"{value:.3f}" if abs(value) < 2 else f"{value:.3g}"
