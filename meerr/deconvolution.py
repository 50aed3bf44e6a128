"""From a measurement part alone to the distribution of the true values."""

import re
from typing import Any

import numpy as np
import pandas as pd

from meerr.checks.guards import data_warnings
from meerr.checks.method import census_warnings
from meerr.data.frames import Columns
from meerr.data.table import as_labels
from meerr.distribution import LatentDistribution
from meerr.encoding.design import Design
from meerr.errors import InputError, InputTypeError, MeerrError, listing, warn
from meerr.estimators.class_shares import class_shares, refuse_usual
from meerr.estimators.deconvolution import deconvolved
from meerr.formula.source import Source
from meerr.formula.specification import NO_OUTCOME
from meerr.model import design_of, eiv
from meerr.resources import computing

_OF_OUTCOME = {
    *("family", "sigma_formula", "mean_function", "parameters", "working_model"),
    *("offset", "exposure", "trials", "error_corr"),
}
_LATENT = re.compile(
    r"(?:[\w.]+\s*\*\s*)?(?:(?:log\w*|sqrt|boxcox)\(\s*)?"
    r"(?P<name>[^\W\d]\w*)(?:\s*(?:,[^)]*)?\))?"
)
_CATEGORY = re.compile(r"misclassified\(\s*(?P<name>[^\W\d]\w*)")
_MOST_GROUPS = 50
_MANY_ZEROS = 0.1


def deconvolve(
    formula: str,
    data: Any,
    by: str | None = None,
    usual: bool = False,
    *,
    shift: bool | None = None,
    alpha: float = 0.05,
    **options: Any,
) -> LatentDistribution | Any:
    """Estimate the distribution of the true values from noisy readings.

    Parameters
    ----------
    formula : str
        A measurement part, such as ``"w1 + w2 ~ X + N(0, s)"``. A latent part may
        follow, as in ``"| X ~ age"``, for covariates that predict the true value.
    data : DataFrame
    by : str, optional
        A column. Each of its groups gets its own distribution, and its own error.
    usual : bool
        Whether to describe the long-run mean of a subject's readings, on their own
        scale. It differs from X when the error is additive after a transform.
    shift : bool, optional
        Whether later replicates may run higher or lower than the first, whose level
        then counts as right. The default is True, or False with ``subject=``.
    alpha : float
        For a category, one minus the confidence level.
    **options
        Those of `eiv` for the error and the sampling design.

    Returns
    -------
    LatentDistribution or pandas.DataFrame
        A category, as in ``"g ~ misclassified(G)"``, gets a table of its levels'
        shares, with ``estimate``, ``se``, ``lower`` and ``upper``.

    References
    ----------
    Efron (2016), Empirical Bayes deconvolution estimates. Biometrika 103.

    Examples
    --------
    >>> import meerr
    >>> diet = meerr.datasets.load("nhanes_diet")
    >>> formula = "boxcox(fiber1) + boxcox(fiber2) ~ boxcox(X) + N(0, s)"
    >>> fiber = meerr.deconvolve(formula, diet, usual=True)
    >>> fiber.quantile(0.5)["estimate"].round().tolist()
    [16.0]
    """
    if unused := _OF_OUTCOME & options.keys():
        raise InputTypeError(f"deconvolve has no outcome. Leave out {listing(unused)}.")
    frame = Columns.of(data)
    shift = options.get("subject") is None if shift is None else bool(shift)
    name = _latent_name(formula, frame)
    if not _CATEGORY.match(_measurement(formula)[1].text):
        _warn_of_zeros(formula, frame)
    # The encoding needs an outcome. This one is the same in all of a subject's rows.
    subject = options.get("subject")
    units = pd.factorize(frame.get(subject))[0] if subject else np.arange(len(frame))
    frame = frame.with_columns({NO_OUTCOME: pd.Series(np.sin(units), frame.index)})
    groups: dict[Any, Any] = {None: options.pop("subset", None)}
    if by is not None:
        groups = _groups(frame, by, groups[None])
    found = {}
    for key, subset in groups.items():
        whole = f"`{NO_OUTCOME}` ~ {name} | {formula}"
        try:
            design = design_of(eiv(whole, frame, subset=subset, **options))
            found[key] = _estimate(design, bool(usual), shift, alpha)
        except MeerrError as error:
            if by is None:
                raise
            raise InputError(f"Where {by} is {key!r}: {error}") from None
    if isinstance(next(iter(found.values())), pd.DataFrame):
        return found[None] if by is None else pd.concat(found, names=[by])
    return LatentDistribution(found, by, f"usual {name}" if usual else name, formula)


def _estimate(design: Design, usual: bool, shift: bool, alpha: float) -> Any:
    for message in (*data_warnings(design, True), *census_warnings(design)):
        warn(message)
    with computing("meerr: deconvolving"):
        if design.latents[0].levels:
            refuse_usual(usual)
            return class_shares(design, 0, alpha)
        return deconvolved(design, 0, usual, shift)


def _measurement(formula: str) -> tuple[Source, Source]:
    if not isinstance(formula, str):
        raise InputTypeError(
            "The formula must be text, such as 'w1 + w2 ~ X + N(0, s)'."
        )
    return Source.of(formula).split("|")[0].sides("w1 + w2 ~ X + N(0, s)")


def _latent_name(formula: str, frame: Columns) -> str:
    """Return the name that stands alone, or in one transform, on the right side."""
    right = _measurement(formula)[1]
    if category := _CATEGORY.match(right.text):
        return category["name"]
    for term in reversed(right.split("+")):  # an unknown bias comes first
        found = _LATENT.fullmatch(term.text)
        if found and found["name"] not in frame and len(right.split("+")) > 1:
            return found["name"]
    raise right.error(
        "deconvolve takes a measurement part with no outcome before it, such as "
        "w1 + w2 ~ X + N(0, s), in which X is not a column, or "
        "g ~ misclassified(G)."
    )


def _warn_of_zeros(formula: str, frame: Columns) -> None:
    words = re.findall(r"[\w.]+", _measurement(formula)[0].text)
    columns = [frame.get(name).dropna() for name in words if name in frame]
    zeros = np.mean(np.concatenate(columns) == 0) if columns else 0
    if zeros > _MANY_ZEROS and "censored" not in words:
        warn(
            f"{zeros:.0%} of the readings are 0. A food that is eaten on some days "
            "only needs a two-part model, of whether and how much, which meerr does "
            "not have. Quantiles from this model would be biased."
        )


def _groups(frame: Columns, by: str, subset: Any) -> dict[Any, Any]:
    if not isinstance(by, str) or by not in frame:
        raise InputError(f"by= takes a column's name. {frame.absence(str(by))}")
    if subset is not None:
        raise InputError(
            "Give one of by= and subset=. Rows whose by= is NaN are left out."
        )
    codes, levels = pd.factorize(as_labels(by, frame.get(by)), sort=True)
    if not 0 < len(levels) <= _MOST_GROUPS:
        raise InputError(
            f"by= has {len(levels)} groups. Make from 1 to {_MOST_GROUPS}."
        )
    return {level: codes == k for k, level in enumerate(levels.tolist())}
