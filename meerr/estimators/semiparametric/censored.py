"""The efficient score of all rows, of which some have only censored readings."""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import Array
from meerr.encoding.design import Design
from meerr.estimators.base import Fit, Saved, Settings
from meerr.estimators.semiparametric import scope
from meerr.estimators.semiparametric.fit import Semiparametric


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
        if self.of_detected is None and self.converged:
            yield (
                "The detected rows could not be fitted alone, so the estimates trust "
                f"{self.problem.measured.name} to have no long tail beyond the limit. "
                "Compare a mean with fewer terms."
            )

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
