"""What the summaries say about a model, a fit and a rule."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from meerr._arrays import Array, average
from meerr.checks.guards import data_warnings
from meerr.checks.signal import reliability
from meerr.core.first_stage import pooled
from meerr.core.influence import Influence
from meerr.core.offers import Offer
from meerr.encoding.design import Design
from meerr.errors import MeerrError
from meerr.estimators.record import BOOTSTRAP, Record
from meerr.measurement.base import Fact
from meerr.numerics.text import number
from meerr.prediction.analysis import Analysis
from meerr.prediction.intervals import IntervalOptions, IntervalRule
from meerr.report.notes import fit_notes, rule_notes
from meerr.report.summary import Facts, Summary

_ZETA_NAMES = {
    "adaptive": "Half-width ζ, in sds",
    "quantile": "Tails' level ζ, as a z",
    "set": "Threshold ζ, -log density",
}
_LONG_REMEDY = 40  # characters, beyond which it goes below the table
_WORTH_A_REMEDY = 0.01  # the p-value below which the summary shows one


def model_facts(design: Design) -> list[Fact]:
    """Describe the outcome, the rows and how they were sampled."""
    problem, outcome = design.problem, design.outcome
    link = "mean function" if design.options.mean_function else "link"
    family = f"{problem.family.name}, {problem.link.name} {link}"
    facts = [
        ("Dep. variable", outcome.label),
        ("Family", problem.outcome.title or family),
        ("Rows used", f"{len(design.table):,}"),
        ("Rows dropped", f"{design.dropped:,}"),
    ]
    facts += outcome.facts(problem.outcome, problem.y)
    sampling = problem.sampling
    if sampling.weighted:
        facts.append(
            ("Effective rows", f"{problem.n / np.mean(sampling.weights**2):,.0f}")
        )
    if sampling.units is not None and sampling.cluster is not None:
        facts.append(("Clusters", f"{sampling.units.sum():,}"))
    if sampling.units is not None and design.options.strata is not None:
        facts.append(("Strata", f"{len(sampling.units):,}"))
    if count := len(design.options.replicate_weights):
        kind = design.options.replicate_type
        facts.append(("Replicate weights", f"{count:,}, {kind}"))
    for name in ("sigma", *problem.family.estimated_shapes):
        if name in design.options.known:
            facts.append((f"{name} (known=)", number(design.options.known[name])))
    return facts


def _covariance(record: Record) -> str:
    if (kind := record.estimates.cov_type) != BOOTSTRAP:
        return f"sandwich, {kind}"
    draws, failed = record.settings.draws, record.failed_resamples
    return f"bootstrap, {draws:,} draws, {failed:,} failed"


def _fit_facts(record: Record) -> list[Fact]:
    fit, estimates = record.fit, record.estimates
    facts = [("Method", fit.name), ("Converged", "yes" if fit.converged else "NO")]
    facts += fit.facts(record.design)
    if fit.reported.any():
        facts.append(("Covariance", _covariance(record)))
        if estimates.df < np.inf:
            facts.append(("Df of t", f"{estimates.df:,.0f}"))
    if own := fit.companions().get("validated"):
        worth = _worth(record, own[1])
        facts.append(("Readings' worth, in validated rows", f"{worth:,.0f}"))
    return facts


def _worth(record: Record, alone: Influence) -> float:
    """Return how many more validated rows alone would make the fit as precise.

    That is for the latent variables' coefficients, or for all if the outcome is latent.
    """
    design = record.design
    variances = np.diag(record.covariance(alone @ design.coordinates.unwhiten.T))
    ratios = pd.Series(variances / record.standard_errors**2, design.predictor.names)
    own = design.curve_coefficients(design.latents.names)
    gain = ratios[own or ratios.index].mean() - 1
    return float(max(gain, 0) * design.problem.measurement.validated.sum())


def _estimated_from(design: Design, k: int) -> str:
    """Say what reveals the parameters of a measurement, if it has any to estimate."""
    problem = design.problem
    variable = pooled(problem.measurement).variables[k].with_every_reading()
    in_score = problem.layout.has_role(variable.block("error"), "in_score")
    if in_score or problem.instrumented:
        if design.instruments:
            return "instruments"
        return "curvature" if design.warnings else "known sigma"
    kinds = {
        "replicates": (variable.readings.count > 1).any(),
        "validation": variable.readings.validated.any(),
    }
    where = "external " if design.external is not None else ""
    return where + " and ".join(kind for kind in kinds if kinds[kind])


def error_sizes(design: Design, theta: Array | None) -> pd.DataFrame:
    """Return each measured variable's root mean square error sd, and reliability."""
    problem = design.problem
    variables = problem.measurement.variables
    names = [variable.name for variable in variables]
    table = pd.DataFrame(np.nan, names, ["error_sd", "reliability"])
    if theta is None:
        return table
    for k, variable in enumerate(variables):
        relative = average(variable.readings.relative_sd**2, problem.weights)
        sd = np.sqrt(variable.variance(problem.layout, theta) * relative)
        if np.isfinite(sd):
            table.iloc[k] = sd, reliability(problem, theta, k)
    return table


def _measurement(design: Design, k: int, sizes: pd.Series) -> Iterator[Fact]:
    reader = design.measurements.readers[k]
    yield (
        "Latent variable" if k < len(design.latents) else "Latent outcome",
        reader.name,
    )
    facts = reader.facts(_estimated_from(design, k), *sizes)
    if validated := design.problem.measurement.variables[k].readings.validated.sum():
        facts.insert(2, ("Rows validated", f"{validated:,}"))
    yield from facts
    sizes_shown = [expression.label for expression in reader.part.sizes]
    values = design.scope.captured | design.options.known
    for name, origin in reader.origins.items():
        if name not in sizes_shown and name in values:
            yield f"{name} ({origin})", number(float(values[name]))


def measurement_facts(design: Design, theta: Array | None) -> list[list[Fact]]:
    """Describe each measurement, with the error's size if it is known yet."""
    sizes = error_sizes(design, theta)
    blocks = [list(_measurement(design, k, sizes.iloc[k])) for k in range(len(sizes))]
    stated = [
        (
            each.label,
            f"column {each.stated}"
            if isinstance(each.stated, str)
            else number(each.stated),
        )
        for each in design.measurements.correlations
        if each.stated is not None
    ]
    return [*blocks, stated]


def rule_facts(rule: IntervalRule) -> list[Fact]:
    """Describe a calibrated rule."""
    options, calibration = rule.options, rule.calibration
    threshold, n = calibration.main.threshold, rule.design.problem.n
    facts = [
        ("Prediction level", f"{100 * (1 - options.alpha):.6g}%"),
        ("Shape", "own centre" if options.center else options.shape),
        ("Calibration", calibration.used),
    ]
    if options.side != "both":
        facts.append(("Limit", f"{options.side} only"))
    lower, upper = rule.zeta_limits(0.05)
    limits = f"{number(lower)} to {number(upper)}" if upper < np.inf else "undefined"
    facts += [
        (_ZETA_NAMES.get(options.shape, "Half-width ζ"), number(threshold.zeta)),
        ("Std. error of ζ", number(np.sqrt(threshold.variance / n)) or "undefined"),
        ("95% limits of ζ", limits),
        ("Variance v*", number(threshold.variance) or "undefined"),
    ]
    if calibration.count is not None:
        facts.append(("For rows with readings", str(calibration.count)))
    if calibration.check is not None:
        facts.append(("Coverage check, p-value", f"{calibration.check.pvalue:.3f}"))
    if options.error_sd is not None:
        stated = (number(sd) for sd in options.error_sd if sd is not None)
        facts.append(("For error sd", ", ".join(stated)))
    elif Offer.VALUE in rule.design.problem.outcome.offers:
        share = average(rule.covered, rule.design.problem.weights)
        facts.append(("Covered, of training rows", f"{share:.3f}"))
    if worst := rule.worst_fifth:
        facts.append(("Covered, in the worst fifth", f"{worst.coverage:.3f}"))
    return facts


def _coefficient_table(
    record: Record, tidy: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    """Return the estimates with their tests and limits, and the naive ones beside."""
    letter = "t" if record.estimates.df < np.inf else "z"
    limits = f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.4g}]"
    table = tidy.set_axis(["coef", "std err", letter, f"P>|{letter}|", *limits], axis=1)
    names, unwhiten = record.design.predictor.names, record.design.coordinates.unwhiten
    for name, (beta, _) in record.fit.companions().items():
        table[name] = pd.Series(unwhiten @ beta, names)
    naive = record.naive_params
    return table if naive is None else table.assign(naive=naive)


def results_summary(analysis: Analysis, tidy: pd.DataFrame, alpha: float) -> Summary:
    """Return `meerr.Results.summary`, given the table of estimates."""
    design, record, fit = analysis.design, analysis.record, analysis.fit
    checks = analysis.diagnostics()
    # A wrong mean does the corrected score no harm, but a better one is worth knowing.
    harmless = (checks["bias"] == 0) & (checks.index != "mean form")
    shown = (checks["pvalue"] < _WORTH_A_REMEDY) & ~harmless
    remedies = checks["remedy"].where(shown, "")
    long = remedies.str.len() > _LONG_REMEDY if len(checks) else np.zeros(0, bool)
    checks["remedy"] = remedies.mask(long, "see below")
    blocks: list[Facts | pd.DataFrame] = [
        [*model_facts(design), *_fit_facts(record)],
        *measurement_facts(design, record.measured_theta),
        _coefficient_table(record, tidy, alpha),
    ]
    notes = [
        *data_warnings(design, fit.corrects),
        *analysis.warnings,
        *(f"For the {name}, try {remedy}" for name, remedy in remedies[long].items()),
        *fit_notes(record, tidy),
    ]
    if Offer.INTERVAL in design.problem.outcome.offers:
        try:
            rule = analysis.rule(IntervalOptions.check(design, alpha))
            blocks.append(rule_facts(rule))
            notes[-1:-1] = rule_notes(rule)
        except MeerrError as error:
            notes.append(f"There is no prediction interval: {error}")
    checks = checks.rename(columns={"pvalue": "check, p", "bias": "bias / se"})
    title = "Measurement Error Regression Results"
    return Summary(title, design.specification.text, blocks, notes, checks)
