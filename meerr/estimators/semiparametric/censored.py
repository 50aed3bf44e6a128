"""The efficient score of all rows, of which some have only censored readings."""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import Array
from meerr.encoding.design import Design
from meerr.estimators.base import Fit, Saved, Settings
from meerr.estimators.semiparametric import scope
from meerr.estimators.semiparametric.fit import Semiparametric
from meerr.measurement.limits import Limited


def lost_scatter(fit: Fit) -> Iterator[str]:
    """Warn of a root that has put all the scatter down to the error."""
    if fit.problem.layout.value(fit.at_bound, "sigma"):
        yield (
            "sigma is on a bound. With a censored reading that is often a false root, "
            "whose slope is far too steep and whose standard errors are far too small. "
            "Give sigma with known=, or add replicates."
        )


class WithCensoredRows(Semiparametric):
    """Its limits allow for its distance from the fit of the detected rows.

    A tail of X beyond the limit can bias it by several standard errors before any test
    sees that tail.
    """

    saved_as = "with censored rows"
    of_detected: Array | None = None  # their coefficients, if they could be fitted

    @property
    def doubt(self) -> Array:
        if self.of_detected is None:
            return super().doubt
        return np.asarray(self.problem.beta(self.theta) - self.of_detected)

    def warnings(self, design: Design) -> Iterator[str]:
        yield from super().warnings(design)
        yield from lost_scatter(self)
        name = self.problem.measured.name
        if self.of_detected is None and self.converged:
            yield (
                "The detected rows could not be fitted alone, so the estimates trust "
                f"{name} to have no long tail beyond the limit. The coefficient of a "
                "level that is never detected may be far off. Leave such a level out "
                "with subset=, or compare a mean with fewer terms."
            )
        elif self._spread_of_detected() < 1:
            yield (
                "The detected readings vary less than their error alone would make "
                f"them, so they cannot show whether {name} has a long tail beyond the "
                "limit. If it has, the estimates may be far off, whatever their "
                "standard errors say. Where a transform such as the log makes "
                f"{name} nearer to normal, use it."
            )

    def _spread_of_detected(self) -> float:
        """Return the detected readings' variance, as a multiple of their error's."""
        measured = self.problem.measured
        assert isinstance(measured, Limited)
        w, sd = self.problem.take(np.flatnonzero(~measured.hidden)).locate(self.theta)
        return float(w.var() / np.mean(sd**2))

    def notes(self, design: Design) -> Iterator[str]:
        yield from super().notes(design)
        if self.of_detected is not None:
            name = self.problem.measured.name
            yield (
                f"The censored rows are used. A long tail of {name} beyond the limit "
                "would bias the coefficients, so their standard errors allow for their "
                "distance from the fit without those rows."
            )

    def arrays(self) -> dict[str, Array]:
        own = {} if self.of_detected is None else {"of_detected": self.of_detected}
        return super().arrays() | own

    @classmethod
    def restore(cls, design: Design, saved: Saved, settings: Settings) -> Fit:
        models = scope.working_models(design)
        fit = cls.from_arrays(design.problem, models, saved, settings)
        fit.of_detected = saved.get("of_detected")
        return fit
