"""Score tests of the outcome's variance and shape, and the bias that each implies.

Each departure has a parameter ``gamma`` that is 0 under the model and leaves the mean
as it is. Its score is projected like any other. With ``I`` the information, the
estimates' bias is about ``inv(I_tt) I_tg gamma``, which vanishes with the error.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array, by_row, solve_scaled
from meerr._subsample import is_large, subsample
from meerr.checks.finding import REAL, Finding
from meerr.checks.probes import Probes, outcome_probes
from meerr.core.influence import Influence
from meerr.core.whitening import whitened
from meerr.estimators.record import Record
from meerr.estimators.registry import estimator_of, way_out
from meerr.estimators.semiparametric.estimate import Estimate
from meerr.estimators.semiparametric.fit import Semiparametric
from meerr.inference.covariance import covariance, smallest_pvalue

_CHECKED_ROWS = 20_000
_INFORMATION_ROWS = 500
_SLOPE_ROWS = 500
_MOST_COVARIATES = 8
# A departure is left out if a row holds less information on it than this. The error
# of the integrals would then pass for evidence.
_LEAST_INFORMATION = 2e-4
_WORTH_A_SECOND_LOOK = 0.1  # a p-value, below which the first stage is allowed for


def check_outcome(record: Record) -> list[Finding]:
    """Check the outcome's distribution, if the fit leans on it."""
    fit = record.fit.of_outcomes
    if not isinstance(fit, Semiparametric) or not fit.converged:
        return []
    # A wrong working model would pass for a departure.
    solved = fit.under_flexible_density()
    probes = outcome_probes(fit.problem, solved.state)
    if probes is None or not solved.root.converged:
        return []
    test = _ScoreTest(solved, probes)
    tested = {name: own for name, own in test.columns.items() if len(own)}
    pvalues = {name: test.pvalue(columns) for name, columns in tested.items()}
    described = {name: _describe(record, name) for name in tested}
    names = [name for name in tested if name != "mean form"]
    models = [described[name][1] for name in names]
    # Each departure shows in the other's check too, so both may need their remedy.
    jointly = len(names) == 2 and max(pvalues[name] for name in names) < REAL
    jointly &= not any("method" in model for model in models)
    corrected = not estimator_of(record.design, "moments").refusal(record.design)
    findings = []
    for name, columns in tested.items():
        departure, model = described[name]
        model = ", ".join(models[::-1]) if jointly else model
        moments = corrected and "negative" not in model
        remedy = 'method="moments"' if moments else model
        bias = record.in_standard_errors(fit.problem.beta(test.bias(columns)))
        findings.append(
            Finding(
                name=name,
                pvalue=pvalues[name],
                departure=departure,
                advice=remedy,
                measure=bias.copy,
                alternative=_in_the_model(model) if moments else "",
            )
        )
    return findings


def _in_the_model(remedy: str) -> str:
    of_fit = remedy.startswith(("method", "validation"))
    return "" if of_fit else f"make the model with {remedy}"


def _describe(record: Record, name: str) -> tuple[str, str]:
    """Return what a check says is wrong, and the richer model that allows for it."""
    design = record.design
    family, outcome = design.problem.family, design.outcome.label
    approximate = way_out(design, "regression_calibration", "moments")
    if family.discrete:
        model = 'family="negativebinomial"' if family.name == "poisson" else approximate
        return (
            f"{outcome} does not have the variance of the {family.name} family",
            model,
        )
    plain = not design.problem.several and not design.problem.measurement.of_outcome
    if name == "outcome shape":
        departure = f"{outcome} is not distributed as the {family.name} family has it"
        latent = design.problem.measurement.of_outcome
        return departure, approximate if latent else 'family="shash"'
    terms = [f"ns({design.latents.names[0]}, 2)"] * plain
    terms += [n if n.isidentifier() else f"`{n}`" for n in design.predictor.columns]
    model = f'sigma_formula="{" + ".join(terms)}"'
    possible = terms and family.variable_scale and "sigma" not in design.options.known
    departure = f"the variance of {outcome} is not what the model says"
    return departure, model if possible and plain else approximate


class _ScoreTest:
    """The departures' efficient scores, less what the estimates absorb."""

    def __init__(self, solved: Estimate, probes: Probes) -> None:
        self._solved = solved
        self._probes = probes
        problem = solved.problem
        self._index = subsample(problem.n, _CHECKED_ROWS)
        own = solved.discretization
        if len(self._index) < problem.n:
            own = own.on_subsample(self._index, problem.weights[self._index])
        self._discretization = replace(
            own,
            problem=replace(own.problem, departures=probes.departures),
            anchored=replace(own.anchored, departures=probes.departures),
        )
        self._problem = self._discretization.problem
        self._covariates = self._choose_covariates()
        self._free = ~solved.root.at_bound[problem.layout.in_score]
        rounded = is_large(problem.n)
        self._evaluation = self._discretization.evaluate(solved.state, rounded=rounded)
        self._scores = self._widened(self._evaluation.scores, slice(None))
        information = self._information()
        k = int(self._free.sum())
        self._absorbed = solve_scaled(information[:k, :k], information[:k, k:])
        self._left = information[k:, k:] - information[k:, :k] @ self._absorbed

    def _choose_covariates(self) -> Array:
        """Return bounded columns along which the variance may change."""
        features = self._problem.observations.features
        if not self._probes.scales:
            return features[:, :0]
        white = whitened(features)[:, -_MOST_COVARIATES:]
        return np.asarray(2 * np.tanh(white / 2))

    @property
    def columns(self) -> dict[str, Array]:
        """Each check's departures, where the rows can show them."""
        probes, count = self._probes, self._probes.departures.count
        by_covariate = count + np.arange(self._covariates.shape[1])
        wanted = {
            "outcome variance": np.array([*probes.variance, *by_covariate], int),
            "outcome shape": np.array(probes.shape, int),
            "mean form": np.array(probes.form, int),
        }
        shown = np.diag(self._left) > _LEAST_INFORMATION
        return {name: own[shown[own]] for name, own in wanted.items()}

    def _widened(self, scores: Array, rows: Array | slice) -> Array:
        """Keep the free parameters, and add the first probe times each covariate."""
        own, departures = np.split(scores, [len(self._free)], axis=1)
        by_covariate = departures[:, :1] * self._covariates[rows]
        return np.hstack([own[:, self._free], departures, by_covariate])

    def _information(self) -> Array:
        """Return the information that the model implies.

        The scores' outer product would not do: under a skewed outcome it links the
        mean to the shape even when there is no measurement error.
        """
        problem, discretization = self._problem, self._discretization
        scores = by_row(problem.weights**-0.5, self._scores)
        if problem.measured.conditional:
            return np.asarray(scores.T @ scores / problem.n)
        exact = np.zeros(problem.n, bool)
        for group in discretization.groups:
            exact[group.index] = group.node_map is None
        of_exact = scores[exact].T @ scores[exact] / problem.n
        of_mean = np.zeros(len(of_exact), bool)
        in_score = problem.layout.marks("mean")[problem.layout.in_score][self._free]
        of_mean[: len(in_score)] = in_score
        of_exact *= of_mean == of_mean[:, None]

        rows = self._rows_for(_INFORMATION_ROWS)
        part = problem.take(rows)
        covariances = np.array([each.covariance for each in self._evaluation.systems])
        size = covariances.shape[1]
        flat = covariances.reshape(len(covariances), 1, -1)
        sample = discretization.on_subsample(rows, part.weights)
        basic = sample.spread(flat, np.ones((part.n, 1)))
        state, width = self._solved.state, len(of_exact)
        paths = np.empty((part.n, size, width))
        for k, unit in enumerate(np.eye(size)):
            own = part.parameter_scores(state, np.outer(part.weights**-0.5, unit))
            paths[:, k] = self._widened(own, rows)
        spread = basic.reshape(-1, size, size) @ paths
        total = paths.reshape(-1, width).T @ spread.reshape(-1, width)
        return np.asarray(of_exact + total / part.n)

    def _rows_for(self, size: int) -> Array:
        """Return a subsample, or all rows if it would misjudge a rare level."""
        n = self._problem.n
        rows = np.arange(0, n, max(1, n // size))
        features = self._problem.observations.features
        spread = features.var(axis=0)
        lacking = np.abs(features[rows].var(axis=0) - spread) > spread / 4 + 1e-20
        few = features.shape[1] * 50 > len(rows)
        return np.arange(n) if lacking.any() or few else rows

    def _adjusted(self, scores: Array) -> Array:
        own, departures = np.split(scores, [len(self._absorbed)], axis=1)
        return np.asarray(departures - own @ self._absorbed)

    @cached_property
    def _mean(self) -> Array:
        return np.asarray(self._adjusted(self._scores).mean(axis=0))

    @cached_property
    def _influence(self) -> Influence:
        n, part = self._solved.problem.n, self._problem
        centered = self._adjusted(self._scores) - np.outer(part.weights, self._mean)
        return Influence.of_rows(centered).among(self._index, n)

    def _variances(self, influence: Influence) -> Array:
        return np.diag(covariance(influence, self._solved.problem.sampling))

    @cached_property
    def _observed(self) -> Array:
        return self._variances(self._influence)

    @cached_property
    def _with_first_stage(self) -> Array:
        first, state = self._solved.first, self._solved.state
        rows = self._rows_for(_SLOPE_ROWS)
        sample = self._discretization.on_subsample(rows, self._problem.weights[rows])

        def mean(theta: Array) -> Array:
            known = self._evaluation.systems if theta is state.theta else None
            scores = sample.evaluate(replace(state, theta=theta), known).scores
            return np.asarray(self._adjusted(self._widened(scores, rows)).mean(axis=0))

        slopes = first.slopes(mean, state.theta)
        return self._variances(first.carried(self._influence, slopes))

    def pvalue(self, columns: Array) -> float:
        """Test some departures, against the larger of two estimates of their variance.

        The scores are skewed, so either estimate alone errs on one side.
        """
        problem, part = self._solved.problem, self._problem
        implied = np.diag(self._left) * np.mean(part.weights**2) / part.n

        def test(observed: Array) -> float:
            statistics = self._mean / np.sqrt(np.maximum(observed, implied))
            return smallest_pvalue(statistics[columns], problem.sampling)

        pvalue = test(self._observed)
        if pvalue < _WORTH_A_SECOND_LOOK and problem.layout.first_stage.any():
            return test(self._with_first_stage)
        return pvalue

    def bias(self, columns: Array) -> Array:
        """Return the bias of ``theta`` at the departures' one-step estimates."""
        left = self._left[np.ix_(columns, columns)]
        left = left + _LEAST_INFORMATION * np.eye(len(columns))
        gamma = np.linalg.solve(left, self._mean[columns])
        layout = self._problem.layout
        bias = np.zeros(len(layout))
        free = layout.in_score & ~self._solved.root.at_bound
        bias[free] = self._absorbed[:, columns] @ gamma
        return bias
