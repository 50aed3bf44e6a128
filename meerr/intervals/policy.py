"""Which calibration serves a request, and rows with another number of readings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from meerr.core.offers import Offer
from meerr.errors import InputError, warn
from meerr.intervals.calibrations import CALIBRATIONS
from meerr.intervals.predictor import Calibrated, Predictor
from meerr.intervals.request import CenterError, Request
from meerr.intervals.threshold import Check, rows_needed

CHECK_LEVEL = 0.01
_NO_OTHER = (
    "Only the efficient calibration can serve here, so it is kept, but its intervals "
    "may not cover as stated."
)


class Calibration:
    """A request, calibrated.

    ``main`` is the threshold for rows like the commonest training rows, ``used`` the
    calibration that gave it, and ``notes`` what the user should be warned of.
    """

    def __init__(
        self, predictors: Sequence[Predictor], request: Request, asked: str
    ) -> None:
        if request.error_sd is not None:
            predictors = [predictor.for_another_device() for predictor in predictors]
        predictors = [predictor.for_request(request) for predictor in predictors]
        self.request = request
        self._asked = asked
        self._predictor = predictor = predictors[0]
        self.used = asked
        if asked == "auto":
            self.used = "efficient" if predictor.has_equation else "empirical"
        self.notes: list[str] = []
        self.check: Check | None = None
        self._seen = np.bincount(predictor.problem.counts)
        self._by_count: dict[int, Calibrated] = {}
        self._refuse_impossible()
        if not predictor.fit.converged:
            self.notes.append(
                "The fit did not converge, so these intervals are in doubt."
            )
        # Conformal coverage allows no choice made on the held-out rows.
        choose = request.shape.picks_working_model and asked != "conformal"
        predictors = predictors if choose else [predictor]
        predictors = [each for each in predictors if each.fit.converged] or predictors
        own = self._efficient(predictors) if self.used == "efficient" else None
        self._own = own or self._shortest(predictors)
        self._predictor = self._own.predictor if self.used == "efficient" else predictor
        # An equation gives each number of readings a width of its own.
        mixed = np.count_nonzero(self._seen) > 1
        by_equation = predictor.follows_device and self.used == "efficient"
        self._by_own_count = mixed and by_equation
        commonest = int(self._seen.argmax())
        self.count = commonest if self._by_own_count else None
        self.main = self.for_count(commonest)

    def _refuse_impossible(self) -> None:
        predictor, shape = self._predictor, self.request.shape
        problem = predictor.problem
        if Offer.INTERVAL not in problem.outcome.offers:
            raise InputError(
                f"There are no prediction intervals for {problem.outcome.description}. "
                f"Use {problem.outcome.predicted_by}, or predict_curve."
            )
        if self._asked == "conformal" and Offer.VALUE not in problem.outcome.offers:
            raise InputError(
                "Conformal intervals rank outcomes that were seen, and some of these "
                "are censored. Leave calibration= out."
            )
        if self._asked == "conformal" and not predictor.can_split:
            raise InputError(
                "Conformal intervals fit half the units, which would leave the other "
                "half's fixed effects unknown. Leave calibration= out."
            )
        if shape.needs_distribution and not predictor.has_distribution:
            raise InputError(
                f"The shape {shape.name!r} needs the outcome's distribution given the "
                f"measurement, which method={predictor.fit.name!r} lacks here. Use "
                "shape='constant', or the semiparametric fit of one curve or one index."
            )
        if shape.needs_continuous and problem.family.discrete:
            raise InputError(
                f"The shape {shape.name!r} needs a continuous outcome. For the "
                f"{problem.family.name} family, predict_set() gives the smallest sets."
            )
        if not shape.from_moments and np.ndim(problem.outcome.precision):
            raise InputError(
                f"The shape {shape.name!r} does not serve cbind() counts. Use "
                "shape='adaptive', whose widths follow the trials."
            )
        if shape.side != "both" and not shape.takes_side:
            raise InputError(
                f"side= does not go with the shape {shape.name!r}. Use "
                "shape='quantile'."
            )
        if self.request.center is not None and shape.name != "constant":
            raise InputError(f"center= goes with shape='constant', not {shape.name!r}.")
        if self.request.error_sd is not None:
            self._require_following("error_sd=")

    def _require_following(self, subject: str) -> None:
        predictor, center = self._predictor, self.request.center
        movable = center is None or center.at is not None
        by_ranks = self.used == "empirical" and predictor.transfers and movable
        if predictor.follows_device and (self.used == "efficient" or by_ranks):
            return
        culprit = f"calibration={self.used!r}"
        if not predictor.follows_device:
            measured = predictor.problem.measured.description
            culprit = f"method={predictor.fit.name!r} with {measured}"
        raise InputError(
            f"{subject} means another device, which {culprit} cannot follow here: it "
            "knows only the training residuals. Use the default method and "
            "calibration, with classical error, or refit on such readings."
        )

    def _shortest(self, predictors: Sequence[Predictor]) -> Calibrated:
        """Calibrate each for the training device, and keep the best."""
        request = replace(self.request, error_sd=None)
        each = (CALIBRATIONS[self.used](predictor, request) for predictor in predictors)
        return min(each, key=lambda calibrated: calibrated.threshold.zeta)

    def _efficient(self, predictors: Sequence[Predictor]) -> Calibrated | None:
        """Calibrate by the estimating equation, unless ``auto`` has to give it up."""
        auto = self._asked == "auto"
        may_leave = auto and (self.request.error_sd is None or predictors[0].transfers)
        try:
            own = self._shortest(predictors)
        except CenterError as error:
            reason = f"The efficient calibration cannot use this center: {error}."
            if not auto or self.request.error_sd is not None:
                raise InputError(f"{reason} Use calibration='empirical'.") from None
            self._leave(reason)
            return None
        self.check = own.check
        if not auto or own.check is None or not own.check.pvalue < CHECK_LEVEL:
            return own
        if may_leave and own.predictor.problem.n >= rows_needed(self.request.alpha):
            self._leave(_rejection(own.check))
            return None
        self.notes.append(f"{_rejection(own.check)} {_NO_OTHER}")
        return own

    def _leave(self, reason: str) -> None:
        self.used = "empirical"
        self.notes.append(f"{reason} The empirical calibration is used instead.")

    def for_count(self, count: int) -> Calibrated:
        """Return the threshold for rows with this many readings."""
        seen = count < len(self._seen) and self._seen[count] > 0
        if seen and self.request.error_sd is None and not self._by_own_count:
            return self._own
        used = self.used
        left = self.check is not None and used != "efficient"
        if self.check and left and not self._predictor.transfers:
            used = "efficient"
            warn(
                f"{_rejection(self.check)} These rows have a new number of readings. "
                f"{_NO_OTHER}"
            )
        elif not seen:
            trained = ", ".join(map(str, np.flatnonzero(self._seen)))
            self._require_following(
                f"Changing the readings a row from {trained} to {count}"
            )
        if count not in self._by_count:
            several = len(self._predictor.problem.measurement.variables) > 1
            request = replace(self.request, count=None if several else count)
            self._by_count[count] = CALIBRATIONS[used](self._predictor, request)
        return self._by_count[count]


def _rejection(check: Check) -> str:
    return (
        f"The coverage check rejects the model (p = {check.pvalue:.2g}): its "
        f"intervals cover {check.observed:.1%} of the training rows where it expects "
        f"{check.expected:.1%}, so the outcome's or the error's distribution is wrong."
    )
