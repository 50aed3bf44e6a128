"""Everything that one call of ``fit`` produced."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.design.build import Design
from meerr.design.parameters import label_parameters
from meerr.engine.estimate import first_stage
from meerr.errors import FitError
from meerr.methods.base import Fit
from meerr.methods.choice import METHODS
from meerr.methods.plain import Naive
from meerr.resources import computing


@dataclass(frozen=True)
class Record:
    """The fits, best first, with the labelled estimates of the best."""

    design: Design
    fits: list[Fit]
    start: Array | None
    params: pd.Series
    covariance: pd.DataFrame

    @classmethod
    def fit(cls, design: Design, method: str, start: Array | None) -> "Record":
        """Run a method."""
        try:
            with computing("meerr: fitting"):
                fits = METHODS[method](design, start)
                best = fits[0]
                covariance = best.covariance()
                if (
                    not np.isfinite(covariance).all()
                    or not np.isfinite(best.theta).all()
                ):
                    raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            raise FitError(
                "The fit failed: the data do not determine some parameter, or the "
                "outcome is an exact function of the covariates (for a binary outcome, "
                "separation). Simplify the mean, give start_params, or fix sigma or "
                "the error sd with known=."
            ) from None
        labelled = label_parameters(
            design, best.theta, covariance, best.reported, best.held
        )
        return cls(design, fits, start, *labelled)

    @property
    def measured_theta(self) -> Array | None:
        """Parameters with the error's size, unless this method leaves it unknown."""
        fit, problem = self.fits[0], self.design.problem
        if fit.models_error:
            return fit.theta
        return None if problem.scored[-1] else first_stage(problem)[0]

    @cached_property
    def naive(self) -> Fit:
        """The fit that ignores the error, in the same basin as this one."""
        fit, problem = self.fits[0], self.design.problem
        if isinstance(fit, Naive):
            return fit
        with computing("meerr: naive fit"):
            return Naive(problem, fit.theta[: problem.p] if fit.models_error else None)

    @property
    def naive_params(self) -> pd.Series | None:
        """The naive estimates, where they are a comparison for corrected ones."""
        if not self.fits[0].models_error:
            return None
        naive, width = self.naive, len(self.naive.theta)
        blank = np.zeros((width, width))
        params = label_parameters(
            self.design, naive.theta, blank, naive.reported, naive.held
        )[0]
        return params if naive.converged else params * np.nan
