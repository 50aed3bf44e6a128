"""The learnt distribution, fitted to a problem's rows."""

from collections.abc import Mapping
from dataclasses import asdict, astuple, dataclass, fields

import numpy as np

from meerr._arrays import Array, average, slices
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.whitening import least_squares
from meerr.errors import FitError
from meerr.learnt.distribution import LearntDistribution
from meerr.learnt.features import Features
from meerr.learnt.laws import Counts, Law, LogSkewed, Skewed
from meerr.learnt.likelihood import Maximum, Model, Points, maximize, normalised
from meerr.learnt.places import Placed, Places, covariates_of
from meerr.resources import require_memory

_GRID = 48  # values of X, over which its density is normalised
_PILE = 0.02  # a share of the rows at an extreme, that makes it a bound
_FEWEST_PILED = 5
_ROWS_AT_ONCE = 4000
_FEWEST_ROWS = 100  # of independent rows' worth, below which learning adds only noise
_ROWS_A_COLUMN = 5  # with fewer, one step does not undo a row's pull on the fit


def _are_enough(problem: Problem) -> bool:
    """Whether the rows are many, for their covariates and as independent evidence."""
    columns, weights = covariates_of(problem), problem.weights
    readings = [each.readings.mean for each in problem.measurement.latents]
    if _ROWS_A_COLUMN * columns.shape[1] > problem.n:
        return False
    columns = np.column_stack([columns, *np.nan_to_num(readings)])
    residuals = problem.y - least_squares(columns, problem.y, weights)
    own = (weights * residuals)[:, None]
    # The design effect of the clusters, and then that of the weights.
    effect = np.sum(problem.sampling.totals(own) ** 2) / (np.sum(own**2) + 1e-300)
    return bool(problem.n >= _FEWEST_ROWS * max(effect, 1) * np.mean(weights**2))


def law_of(problem: Problem) -> type[Law] | None:
    """Return the kind of law that suits the outcome, if any can be learnt."""
    family = problem.family
    seen = {Offer.VALUE, Offer.MEAN} <= problem.outcome.offers
    if not seen or problem.measurement.of_outcome or family.support[1] < np.inf:
        return None
    if not _are_enough(problem):
        return None
    if family.support[0] == -np.inf:
        return Skewed
    if family.support[0] != 0:
        return None
    return Counts if family.discrete else LogSkewed if problem.y.min() > 0 else None


def _in_its_units(kind: type[Law], problem: Problem, placed: Placed) -> Law:
    """Give a law its bounds, and the unit of what a straight line leaves."""
    y, weights = problem.y, problem.weights
    plain = kind(0.0, 1.0).standard(y)
    fitted = least_squares(np.c_[placed.mean, placed.covariates], plain, weights)
    spread = np.sqrt(average((plain - fitted) ** 2, weights)) + 1e-3 * plain.std()
    if kind.discrete:
        return kind(float(np.log(average(y, weights))), float(spread), 0.0)
    least = max(_FEWEST_PILED, _PILE * len(y))
    floor = y.min() if np.sum(y == y.min()) >= least else -np.inf
    ceiling = y.max() if np.sum(y == y.max()) >= least else np.inf
    return kind(float(average(plain, weights)), float(spread), floor, ceiling)


def _points(features: Features, placed: Placed) -> Points:
    columns = features.columns(placed.covariates)
    return Points(columns, placed.x, features.curves(placed.x), placed.log_weight)


def _model(law: Law, features: Features, places: Places, placed: Placed) -> Model:
    count = _GRID * places.learns_density
    grid = features.curves(np.linspace(placed.x.min(), placed.x.max(), count))
    return Model(law, features.terms(law.channels, places.learns_density), grid)


def _start(
    model: Model, points: Points, at_means: Array, y: Array, weights: Array
) -> tuple[Array, Array]:
    """Return a vector from two ridge regressions, and the priors' usual precisions."""
    terms = model.terms
    precisions = terms.usual_sd[terms.group] ** -2.0
    vector = np.zeros(len(precisions))

    def regress(own: Array, curves: Array, values: Array) -> Array:
        design = points.columns[:, terms.column[own]] * curves[:, terms.curve[own]]
        weighted = design.T * weights
        gram = weighted @ design + np.diag(precisions[own])
        vector[own] = np.linalg.solve(gram, weighted @ values)
        return np.asarray(design @ vector[own])

    regress(terms.channel == 0, at_means, y)
    vector[np.argmax(terms.channel == 1)] = np.log(0.8)
    if len(model.grid):
        # A normal density, whose mean follows the covariates as the readings do.
        density = terms.channel == terms.channel.max()
        tilt = density & (terms.curve == 1)
        expected = regress(tilt, np.ones(at_means.shape), at_means[:, 1])
        precision = 1 / max(1 - np.var(expected), 0.05)
        vector[tilt] *= precision
        vector[density & (terms.curve == 2)] = -precision
    return vector, precisions


@dataclass(frozen=True)
class Learnt:
    """A model with its estimates, which predicts any rows."""

    places: Places
    features: Features
    model: Model
    maximum: Maximum

    @classmethod
    def fit(cls, problem: Problem, places: Places, kind: type[Law]) -> "Learnt":
        """Maximise the penalised likelihood of the rows."""
        placed, weights = places(problem), problem.weights
        law = _in_its_units(kind, problem, placed)
        y = law.standard(problem.y)
        # Means given the readings vary less than X does.
        plausible = placed.mean + placed.sd * np.resize([-1, 1], problem.n)
        features = Features.learn(plausible, placed.covariates, y, weights)
        model, points = _model(law, features, places, placed), _points(features, placed)
        start = _start(model, points, features.curves(placed.mean), y, weights)
        maximum = maximize(model, points, problem.y, weights, start)
        if not np.isfinite(maximum.scores.sum()):
            raise FitError(
                "No predictive distribution could be learnt from these rows. Look for "
                "wild outcomes, or use shape='constant'."
            )
        return cls(places, features, model, maximum)

    def arrays(self) -> dict[str, Array]:
        """Return what `restore` needs."""
        vector, precisions = self.maximum.vector, self.maximum.precisions
        law = np.array(astuple(self.model.law))
        own = {"law": law, "vector": vector, "precisions": precisions}
        return asdict(self.features) | own

    @classmethod
    def restore(
        cls,
        problem: Problem,
        places: Places,
        kind: type[Law],
        saved: Mapping[str, Array],
    ) -> "Learnt":
        """Rebuild the fit to these rows from its `arrays`."""
        features = Features(*(saved[field.name] for field in fields(Features)))
        placed = places(problem)
        model = _model(kind(*saved["law"]), features, places, placed)
        points, at = _points(features, placed), (saved["vector"], saved["precisions"])
        maximum = maximize(model, points, problem.y, problem.weights, at, iterations=0)
        return cls(places, features, model, maximum)

    def channels(self, problem: Problem, vectors: Array | None) -> tuple[Array, Array]:
        """Return any rows' points, and their channels under a vector for each row."""
        points = _points(self.features, self.places(problem))
        vectors = self.maximum.vector if vectors is None else vectors
        loadings = self.model.loadings(vectors, points)
        return points.x, self.model.channels(loadings, points)

    def distribution(
        self, problem: Problem, vectors: Array | None = None
    ) -> LearntDistribution:
        """Return the distribution of any rows' outcomes, given their readings."""
        require_memory(700.0 * problem.n, "The predictive distribution")
        index, parts = np.arange(problem.n), []
        for rows in slices(problem.n, _ROWS_AT_ONCE):
            own = None if vectors is None else vectors[rows]
            parts.append(self.channels(problem.take(index[rows]), own)[1])
        channels = np.concatenate(parts, axis=1)
        shares = normalised(channels[-1])[0]
        return LearntDistribution(self.model.law, channels[:-1], shares)
