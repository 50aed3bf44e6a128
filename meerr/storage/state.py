"""What a record holds beyond its design."""

from dataclasses import dataclass

from meerr._arrays import Array
from meerr.encoding.design import Design
from meerr.estimators.base import Settings
from meerr.estimators.record import Record
from meerr.estimators.registry import ESTIMATORS
from meerr.inference.wald import Estimates
from meerr.resources import computing


@dataclass(frozen=True)
class FitState:
    """Each fit's arrays, with the estimates as they were reported."""

    method: str
    fits: list[dict[str, Array]]
    settings: Settings
    estimates: Estimates

    @classmethod
    def of(cls, record: Record) -> "FitState":
        """Take the state out of a record."""
        fits = [fit.arrays() for fit in record.fits]
        return cls(record.fit.name, fits, record.settings, record.estimates)

    def restore(self, design: Design) -> Record:
        """Put the state back with its design."""
        estimator = ESTIMATORS[self.method]
        limited = design.with_iterations(self.settings.maxiter)
        with computing("meerr: loading"):
            fits = [
                estimator.restore(limited, each, self.settings) for each in self.fits
            ]
        return Record(design, fits, self.settings, self.estimates)
