"""What the summaries say about a model, a fit and a rule."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from meerr._arrays import Array, average
from meerr.checks.guards import data_warnings, reliability
from meerr.core.first_stage import pooled
from meerr.encoding.design import Design
from meerr.errors import MeerrError
from meerr.estimators.record import Record
from meerr.estimators.semiparametric.fit import efficient_part
from meerr.prediction.analysis import Analysis
from meerr.prediction.intervals import IntervalOptions, Rule
from meerr.report.notes import fit_notes, rule_notes
from meerr.report.summary import Facts, Summary, number

Fact = tuple[str, str]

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
        ("Family", "cox, Efron's ties" if outcome.survival else family),
        ("Rows used", f"{len(design.table):,}"),
        ("Rows dropped", f"{design.dropped:,}"),
    ]
    if outcome.event is not None:
        facts.append(("Counted as 1", str(outcome.event)))
    if outcome.survival:
        facts.append(("Events", f"{problem.y.sum():,.0f}"))
    sampling = problem.sampling
    if sampling.weighted:
        facts.append(
            ("Effective rows", f"{problem.n / np.mean(sampling.weights**2):,.0f}")
        )
    if sampling.units is not None and sampling.cluster is not None:
        facts.append(("Clusters", f"{sampling.units.sum():,}"))
    if sampling.units is not None and design.options.strata is not None:
        facts.append(("Strata", f"{len(sampling.units):,}"))
    for name in ("sigma", *problem.family.estimated_shapes):
        if name in design.options.known:
            facts.append((f"{name} (known=)", number(design.options.known[name])))
    return facts


def _fit_facts(record: Record) -> list[Fact]:
    fit, estimates = record.fit, record.estimates
    facts = [("Method", fit.name), ("Converged", "yes" if fit.converged else "NO")]
    inner = efficient_part(fit)
    if inner is not None and not inner.problem.measured.berkson:
        models = record.design.options.working_model
        model = models[inner.choice]
        name = getattr(getattr(model, "dist", None), "name", "given")
        best = f" (best of {len(models)})" if len(models) > 1 else ""
        facts.append(
            ("Working model", (model if isinstance(model, str) else name) + best)
        )
    if fit.reported.any():
        facts.append(("Covariance", f"sandwich, {estimates.cov_type}"))
        if estimates.df < np.inf:
            facts.append(("Df of t", f"{estimates.df:,.0f}"))
    return facts


def _error_source(design: Design, k: int) -> str:
    """Say where the size of an error came from."""
    problem, part = design.problem, design.measurements.parts[k]
    device, error = part.device, part.device.part.error
    block = problem.measurement.variables[k].block("error")
    if device.tied:
        return error.size.label
    if problem.layout.has_role(block, "in_score") or problem.instrumented:
        if design.instruments:
            return "estimated, instruments"
        return "estimated, " + ("curvature" if design.warnings else "known sigma")
    if device.size.unknowns:
        readings = pooled(problem.measurement).variables[k].readings
        kinds = {
            "replicates": (readings.count > 1).any(),
            "validation": readings.validated.any(),
        }
        where = "external " if design.external is not None else ""
        return f"estimated, {where}" + " and ".join(
            kind for kind in kinds if kinds[kind]
        )
    if part.per_row:
        return "column " + ", ".join(device.size_columns)
    if error.kind in ("reliability", "cv"):
        return f"{error.kind}={error.size.label}"
    if error.size.label in device.origins:
        return device.origins[error.size.label]
    return error.size.label if error.size.variables else "given in the formula"


def error_sizes(design: Design, theta: Array | None) -> pd.DataFrame:
    """Return each measured variable's root mean square error sd, and reliability."""
    problem = design.problem
    variables = problem.measurement.variables
    table = pd.DataFrame(
        np.nan, [v.name for v in variables], ["error_sd", "reliability"]
    )
    if theta is None:
        return table
    for k, variable in enumerate(variables):
        relative = average(variable.readings.relative_sd**2, problem.weights)
        sd = np.sqrt(variable.variance(problem.layout, theta) * relative)
        table.iloc[k] = sd, reliability(problem, theta, k)
    return table


def _measurement(design: Design, k: int, sizes: pd.Series) -> Iterator[Fact]:
    part = design.measurements.parts[k]
    device, readings = part.device, design.problem.measurement.variables[k].readings
    error = device.part.error
    yield (
        "Latent variable" if k < len(design.latents) else "Latent outcome",
        device.name,
    )
    yield "Assigned as" if device.part.berkson else "Measured by", device.label
    yield (
        "Error distribution",
        device.distribution.name + (", Berkson" if device.part.berkson else ""),
    )
    if readings.validated.any():
        yield "Rows validated", f"{readings.validated.sum():,}"
    yield "Error sd from", _error_source(design, k)
    if np.isfinite(sizes["error_sd"]):
        label = (
            "Error sd (rms)" if part.per_row or device.depends_on_truth else "Error sd"
        )
        if error.kind == "sd" and error.size.label in (
            *device.origins,
            *device.unknowns,
        ):
            label = f"Error sd ({error.size.label})"
        yield label, number(sizes["error_sd"])
        yield "Error variance", number(sizes["error_sd"] ** 2)
        of_mean = " of the mean reading" if (readings.count > 1).any() else ""
        yield f"Reliability{of_mean}", f"{sizes['reliability']:.3f}"
    values = design.scope.captured | design.options.known
    for name, origin in device.origins.items():
        if name != error.size.label and name in values:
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


def rule_facts(rule: Rule) -> list[Fact]:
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
    limits = (
        f"{number(lower)} to {number(upper)}" if np.isfinite(upper) else "undefined"
    )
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
    if options.error_sd is None:
        facts.append(("Covered, of training rows", f"{rule.covered_share():.3f}"))
    else:
        stated = (number(sd) for sd in options.error_sd if sd is not None)
        facts.append(("For error sd", ", ".join(stated)))
    return facts


def _coefficient_table(
    record: Record, tidy: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    """Return the estimates with their tests and limits, and the naive ones beside."""
    letter = "t" if record.estimates.df < np.inf else "z"
    limits = f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.4g}]"
    table = tidy.set_axis(["coef", "std err", letter, f"P>|{letter}|", *limits], axis=1)
    naive = record.naive_params
    return table if naive is None else table.assign(naive=naive)


def results_summary(analysis: Analysis, tidy: pd.DataFrame, alpha: float) -> Summary:
    """Return `meerr.Results.summary`, given the table of estimates."""
    design, record, fit = analysis.design, analysis.record, analysis.fit
    checks = analysis.diagnostics()
    # A wrong mean does the corrected score no harm, but a better one is worth knowing.
    harmless = (checks["bias"] == 0) & (checks.index != "mean form")
    remedies = checks["remedy"].where(
        (checks["pvalue"] < _WORTH_A_REMEDY) & ~harmless, ""
    )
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
    if not design.outcome.survival:
        try:
            rule = analysis.rule(IntervalOptions.check(design, alpha))
            blocks.append(rule_facts(rule))
            notes[-1:-1] = rule_notes(rule)
        except MeerrError as error:
            notes.append(f"There is no prediction interval: {error}")
    checks = checks.rename(columns={"pvalue": "check, p", "bias": "bias / se"})
    title = "Measurement Error Regression Results"
    return Summary(title, design.specification.text, blocks, notes, checks)
