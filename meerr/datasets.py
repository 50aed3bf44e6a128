"""Example data: NHANES extracts, a survival trial, and a simulated study."""

from pathlib import Path

import pandas as pd

from meerr.errors import require_choice

__all__ = ["describe", "load", "names"]

# A wheel carries the files inside the package; a checkout has them beside it.
_PACKAGED = Path(__file__).parent / "_data"
_FOLDER = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[1] / "data"


def names() -> list[str]:
    """Return the names of the data sets.

    Returns
    -------
    list of str

    Examples
    --------
    >>> import meerr
    >>> "pbc" in meerr.datasets.names()
    True
    """
    return sorted(path.stem for path in _FOLDER.glob("*.csv"))


def load(name: str) -> pd.DataFrame:
    """Return a data set.

    Parameters
    ----------
    name : str
        One of `names`, such as "nhanes_diet".

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import meerr
    >>> meerr.datasets.load("nhanes_bp").shape
    (3911, 9)
    """
    require_choice("name", name, names())
    return pd.read_csv(_FOLDER / f"{name}.csv")


def describe(name: str) -> str:
    """Return a data set's columns, origin and terms of use, as Markdown.

    Parameters
    ----------
    name : str

    Returns
    -------
    str

    Examples
    --------
    >>> import meerr
    >>> "NHANES" in meerr.datasets.describe("nhanes_bp")
    True
    """
    require_choice("name", name, names())
    text = (_FOLDER / "README.md").read_text(encoding="utf-8")
    sections = {part.partition("\n")[0]: part for part in text.split("\n## ")}
    wanted = [name, "NHANES notice"] if name.startswith("nhanes") else [name]
    return "\n".join(f"## {sections[title]}" for title in wanted)
