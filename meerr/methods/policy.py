"""Which calibration serves a request, and rows with another number of readings."""

from dataclasses import replace

import numpy as np

from meerr.errors import InputError, warn
from meerr.intervals.threshold import Check, rows_needed
from meerr.methods.base import Calibrated, Fit, Request
from meerr.methods.calibrations import CALIBRATIONS
from meerr.methods.semiparametric import CenterError

CHECK_LEVEL = 0.01


class Calibration:
    """A request, calibrated.

    ``main`` is the threshold for rows like the commonest training rows, ``used`` the
    calibration that gave it, and ``notes`` what the user should be warned of.
    """

    def __init__(self, fits: list[Fit], request: Request, asked: str) -> None:
        self.request, self._asked = request, asked
        self.used = "efficient" if asked == "auto" else asked
        self.notes: list[str] = []
        self.check: Check | None = None
        self._fit = fit = fits[0]
        self._seen = np.bincount(fit.problem.readings.count)
        self._by_count: dict[int, Calibrated] = {}
        self._refuse_impossible()
        if not fit.converged:
            self.notes.append(
                "The fit did not converge, so these intervals are in doubt."
            )
        fits = fits if request.shape.picks_working_model else [fit]
        fits = [each for each in fits if each.converged] or fits
        own = self._efficient(fits) if self.used == "efficient" else None
        # Conformal coverage allows no choice made on the held-out rows.
        self._own = own = own or self._shortest(
            fits[: 1 if asked == "conformal" else None]
        )
        self._fit = own.fit if self.used == "efficient" else fit
        commonest, mixed = int(self._seen.argmax()), np.count_nonzero(self._seen) > 1
        self._follows = self.used == "efficient" and fit.models_error
        self.count = commonest if self._follows and mixed else None
        self.main = self.for_count(commonest)

    def _refuse_impossible(self) -> None:
        fit, shape = self._fit, self.request.shape
        if shape.needs_model and not fit.models_error:
            raise InputError(
                f"The shape {shape.name!r} needs the outcome's law given the "
                f"measurement, which method={fit.name!r} lacks. Use the semiparametric "
                "fit."
            )
        if shape.needs_continuous and fit.problem.family.discrete:
            raise InputError(
                f"The shape {shape.name!r} needs a continuous outcome. For the "
                f"{fit.problem.family.name} family, predict_set() gives the smallest "
                "sets."
            )
        if self.request.center is not None and shape.name != "constant":
            raise InputError(f"center= goes with shape='constant', not {shape.name!r}.")
        if self.request.error_sd is not None:
            self._require_model("error_sd=")

    def _require_model(self, subject: str) -> None:
        if self._fit.models_error and self._asked in ("auto", "efficient"):
            return
        culprit = f"calibration={self._asked!r}"
        if not self._fit.models_error:
            culprit = f"method={self._fit.name!r}"
        raise InputError(
            f"{subject} means another instrument, which {culprit} cannot follow: it "
            "knows only the training residuals. Use the semiparametric fit with "
            "calibration='efficient'."
        )

    def _shortest(self, fits: list[Fit]) -> Calibrated:
        """Calibrate each fit for the training instrument, and keep the best."""
        request = replace(self.request, error_sd=None)
        each = (CALIBRATIONS[self.used](fit, request) for fit in fits)
        return min(each, key=lambda calibrated: calibrated.threshold.zeta)

    def _efficient(self, fits: list[Fit]) -> Calibrated | None:
        """Calibrate by the estimating equation, unless ``auto`` has to give it up."""
        request, auto = self.request, self._asked == "auto"
        may_leave = auto and self.request.error_sd is None
        try:
            own = self._shortest(fits)
        except CenterError as error:
            reason = f"The efficient calibration cannot use this center: {error}."
            if not may_leave:
                raise InputError(f"{reason} Use calibration='empirical'.") from None
            self.used = "empirical"
            self.notes.append(f"{reason} The empirical calibration is used instead.")
            return None
        self.check = check = own.check
        if not auto or check is None or not check.pvalue < CHECK_LEVEL:
            return own
        if may_leave and own.fit.problem.n >= rows_needed(request.alpha):
            self.used = "empirical"
            self.notes.append(
                f"{self._rejection()} The empirical calibration is used instead."
            )
            return None
        self.notes.append(f"{self._rejection()} {_NO_OTHER}")
        return own

    def _rejection(self) -> str:
        assert self.check is not None
        return (
            f"The coverage check rejects the model (p = {self.check.pvalue:.2g}): its "
            f"intervals cover {self.check.observed:.1%} of the training rows where it "
            f"expects {self.check.expected:.1%}, so the outcome or error law is wrong."
        )

    def for_count(self, count: int) -> Calibrated:
        """Return the threshold for rows with this many readings."""
        seen = count < len(self._seen) and self._seen[count] > 0
        uniform = np.count_nonzero(self._seen) == 1
        if seen and (not self._follows or (uniform and self.request.error_sd is None)):
            return self._own
        if not self._follows:
            trained = ", ".join(map(str, np.flatnonzero(self._seen)))
            self._require_model(f"Going from {trained} readings a row to {count}")
            if self.check is None:
                raise InputError(
                    f"{self.notes[-1]} It cannot serve another number of readings."
                )
            warn(
                f"{self._rejection()} These rows have a new number of readings. "
                f"{_NO_OTHER}"
            )
        if count not in self._by_count:
            self._by_count[count] = self._fit.efficient(
                replace(self.request, count=count)
            )
        return self._by_count[count]


_NO_OTHER = (
    "Only the efficient calibration can serve here, so it is kept, but its intervals "
    "may not cover as stated."
)
