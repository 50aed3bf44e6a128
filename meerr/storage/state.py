"""What a record holds beyond its design."""

from dataclasses import dataclass, replace

from meerr._arrays import Array
from meerr.encoding.design import Design
from meerr.estimators.base import Fit, Settings
from meerr.estimators.moments.replicated import ByOwnDifference, ByOwnMoments
from meerr.estimators.record import Choice, Record
from meerr.estimators.registry import ESTIMATORS, VARIANTS
from meerr.estimators.semiparametric.censored import WithCensoredRows
from meerr.estimators.semiparametric.sieve import SieveLikelihood
from meerr.inference.estimates import Estimates
from meerr.resources import computing
from meerr.storage.ranked_raking import RankedTwoPhase
from meerr.storage.weighted_moments import WeightedMoments

_LEARNT = "learnt "


def _learnt_by(fit: Fit) -> dict[str, Array]:
    """Return what the fit's predictor has learnt, if it has been asked anything."""
    arrays = fit.predictor.arrays() if "predictor" in vars(fit) else {}
    return {_LEARNT + name: array for name, array in arrays.items()}


def _restored(
    kind: type[Fit], design: Design, saved: dict[str, Array], settings: Settings
) -> Fit:
    names = [name for name in saved if name.startswith(_LEARNT)]
    fit = kind.restore(design, {n: saved[n] for n in saved.keys() - names}, settings)
    if names:
        fit.predictor.restore({n.removeprefix(_LEARNT): saved[n] for n in names})
    return fit


@dataclass(frozen=True)
class FitState:
    """Each fit's arrays, with the estimates as they were reported."""

    method: str
    fits: list[dict[str, Array]]
    settings: Settings
    estimates: Estimates
    choice: Choice | None = None
    failed_resamples: int = 0

    @classmethod
    def of(cls, record: Record) -> "FitState":
        """Take the state out of a record."""
        fits = [fit.arrays() | _learnt_by(fit) for fit in record.fits]
        method = record.fit.saved_as or record.fit.name
        choice, failed = record.choice, record.failed_resamples
        return cls(method, fits, record.settings, record.estimates, choice, failed)

    def restore(self, design: Design) -> Record:
        """Put the state back with its design."""
        others: list[type[Fit]] = [*VARIANTS, ByOwnMoments, ByOwnDifference]
        others += WithCensoredRows, SieveLikelihood, WeightedMoments, RankedTwoPhase
        estimator = (ESTIMATORS | {each.saved_as: each for each in others})[self.method]
        limited = design.with_iterations(self.settings.maxiter)
        with computing("meerr: loading"):
            fits = [
                _restored(estimator, limited, own, self.settings) for own in self.fits
            ]
        record = Record(design, fits, self.settings, self.estimates, self.choice)
        return replace(record, failed_resamples=self.failed_resamples)
