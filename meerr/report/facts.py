"""What the summaries say about a model and a fit."""

from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.design.build import Design
from meerr.methods.base import Fit
from meerr.methods.semiparametric import Semiparametric
from meerr.report.summary import number

Fact = tuple[str, str]


def model_facts(design: Design) -> list[Fact]:
    """Describe the outcome and the rows."""
    link = "mean function" if design.options.mean_function else "link"
    return [
        ("Dep. variable", design.outcome.label),
        ("Family", f"{design.family.name}, {design.link.name} {link}"),
        ("Rows used", f"{len(design.table):,}"),
        ("Rows dropped", f"{design.dropped:,}"),
    ]


def working_name(model: Any) -> str:
    """Name a working model."""
    return (
        model
        if isinstance(model, str)
        else getattr(getattr(model, "dist", 0), "name", "given")
    )


def fit_facts(design: Design, fit: Fit) -> list[Fact]:
    """Describe the method."""
    facts = [("Method", fit.name), ("Converged", "yes" if fit.converged else "NO")]
    if isinstance(fit, Semiparametric):
        models = design.options.working_model
        best = f" (best of {len(models)})" * (len(models) > 1)
        facts.append(("Working model", working_name(models[fit.choice]) + best))
    if fit.reported.any():
        facts.append(("Covariance", "sandwich"))
    return facts


def error_source(design: Design) -> str:
    """Say where the size of the error came from."""
    gauge, problem = design.gauge, design.problem
    error = gauge.part.error
    if problem.scored[-1] or problem.instrumented:
        if design.instruments:
            return "estimated, instruments"
        return "estimated, " + ("curvature" if design.cautions else "known sigma")
    if problem.staged[-1]:
        kinds = ["replicates"] * bool((problem.readings.count > 1).any())
        return "estimated, " + " and ".join(
            kinds + ["validation"] * bool(gauge.validation)
        )
    if gauge.per_row:
        return "column " + ", ".join(gauge.size_columns)
    if error.kind == "reliability":
        return f"reliability={error.size.label}"
    if error.size.label in gauge.origins:
        return str(gauge.origins[error.size.label])
    return error.size.label if error.size.variables else "given in the formula"


def error_sd(design: Design, theta: Array) -> float:
    """Return the sd of one reading's error; the root mean square, for an sd column."""
    return float(np.sqrt(theta[-1] * np.mean(design.problem.readings.relative_sd**2)))


def reliability(design: Design, theta: Array) -> float:
    """Return the share of the variance of a row's mean reading that is not error."""
    w, sd = design.problem.unvalidated().locate(theta)
    return float(1 - np.mean(sd**2) / w.var(ddof=1))


def measurement_facts(design: Design, theta: Array | None) -> list[Fact]:
    """Describe the measurement, with the error's size if it is known yet."""
    gauge, readings = design.gauge, design.problem.readings
    facts = [
        ("Latent variable", gauge.scale.name),
        ("Measured by", ", ".join(reading.label for reading in gauge.readings)),
        ("Error law", gauge.law.name),
    ]
    if gauge.validation:
        facts.append(("Rows validated", f"{np.isfinite(readings.truth).sum():,}"))
    size = gauge.part.error.size.label
    named = gauge.part.error.kind == "sd" and size in (*gauge.origins, *gauge.unknowns)
    label = (
        f"Error sd ({size})"
        if named
        else "Error sd (rms)"
        if gauge.per_row
        else "Error sd"
    )
    if theta is not None:
        facts.append((label, number(error_sd(design, theta))))
    facts.append(("Error sd from", error_source(design)))
    if theta is not None:
        label = "Reliability" + " of the mean reading" * bool(
            (readings.count > 1).any()
        )
        facts.append((label, f"{reliability(design, theta):.3f}"))
    for term in (*gauge.part.shifts, gauge.part.slope):
        for name in term.variables:
            if name in gauge.origins:
                value = (design.scope.captured | design.options.known)[name]
                facts.append((f"{name} ({gauge.origins[name]})", number(float(value))))
    if "sigma" in design.options.known:
        facts.append(("sigma (known=)", number(design.options.known["sigma"])))
    return facts


def coefficient_table(
    results: Any, naive: pd.Series | None, alpha: float
) -> pd.DataFrame:
    """Return the estimates with their tests and limits, and the naive ones beside."""
    limits = results.conf_int(alpha)
    table = pd.DataFrame(
        {
            "coef": results.params,
            "std err": results.bse,
            "z": results.tvalues,
            "P>|z|": results.pvalues,
            f"[{alpha / 2:.4g}": limits[0],
            f"{1 - alpha / 2:.4g}]": limits[1],
        }
    )
    # Zero is not a value that an sd could have, so there is nothing to test.
    scales = ["sigma", results.model._design.gauge.unknowns[-1]]
    table.loc[table.index.isin(scales), ["z", "P>|z|"]] = np.nan
    return table if naive is None else table.assign(naive=naive)
