"""Normal readings that are cut off at limits of detection."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from meerr._arrays import Array
from meerr.core.measurement import Measurement, ReadingDensity
from meerr.core.offers import Offer
from meerr.core.parameters import Layout
from meerr.core.stage import Stage
from meerr.errors import FitError

# The columns of a row's detail: its limits, its readings in all and beyond each limit,
# and the mean of those that were detected.
LOWER, UPPER, COUNT, BELOW, ABOVE, DETECTED = range(6)
_STEPS_PER_SD = 3
_REACH = 6  # in error sds
_LEAST_CHANCE = 1e-12


@dataclass(frozen=True)
class _Tails(ReadingDensity):
    """A reading beyond a limit has a tail's probability in place of a density."""

    sd: float

    def log_density(self, w: Array, detail: Array, x: Array) -> Array:
        seen = detail[:, COUNT] - detail[:, BELOW] - detail[:, ABOVE]
        log = -seen[:, None] / 2 * ((detail[:, [DETECTED]] - x) / self.sd) ** 2
        for limit, beyond, sign in (LOWER, BELOW, 1), (UPPER, ABOVE, -1):
            rows = np.flatnonzero(detail[:, beyond])
            limits, position = np.unique(detail[rows, limit], return_inverse=True)
            tails = special.log_ndtr(sign * (limits[:, None] - x) / self.sd)
            log[rows] += detail[rows, beyond, None] * tails[position]
        return np.asarray(log)

    def possible(self, detail: Array, x: Array) -> Array:
        return self._with_detected(detail, x, 0)

    def _with_detected(self, detail: Array, x: Array, fewest: int) -> Array:
        """Return those possible readings of which at least some are detected."""
        lower, upper, count = detail[LOWER], detail[UPPER], int(detail[COUNT])
        start = max(lower, x.min() - _REACH * self.sd)
        stop = min(upper, x.max() + _REACH * self.sd)
        cells = int(_STEPS_PER_SD * (stop - start) / self.sd) + 2
        edges = np.linspace(start, stop, cells + 1)
        z = ((edges[1:] + edges[:-1]) / 2 - x[:, None]) / self.sd
        step = (edges[1] - edges[0]) / self.sd
        one = np.exp(-(z**2) / 2) * step / np.sqrt(2 * np.pi)
        below = special.ndtr((lower - x[:, None]) / self.sd)
        above = special.ndtr((x[:, None] - upper) / self.sd)
        total, parts = np.ones((len(x), 1)), []
        for seen in range(count + 1):  # the detected readings tell of X by their sum
            for low in range(count - seen + 1):
                high = count - seen - low
                ways = special.comb(count, seen) * special.comb(low + high, low)
                tails = below**low * above**high
                if seen >= fewest and tails.any():
                    parts.append(ways * tails * total)
            if not seen:
                total = one
            elif seen < count:
                size = total.shape[1] + cells - 1
                both = np.fft.rfft(total, size) * np.fft.rfft(one, size)
                total = np.maximum(np.fft.irfft(both, size), 0)
        return np.hstack(parts)

    def setting(self, detail: Array) -> Array:
        own = detail[:, [LOWER, UPPER, COUNT]]
        return np.hstack([np.where(np.isinf(own), 0, own), np.isinf(own)])


def chance_of_detection(detail: Array, x: Array, sd: float) -> Array:
    """Return the chance that a row has some detected reading, for rows by nodes."""
    below = special.ndtr((detail[:, [LOWER]] - x) / sd)
    above = special.ndtr((x - detail[:, [UPPER]]) / sd)
    chance = 1 - (below + above) ** detail[:, [COUNT]]
    return np.asarray(np.maximum(chance, _LEAST_CHANCE))


@dataclass(frozen=True)
class _GivenDetection(_Tails):
    """The same, given that some reading of the row is detected."""

    def log_density(self, w: Array, detail: Array, x: Array) -> Array:
        setting = detail[:, [LOWER, UPPER, COUNT]]
        alike = (setting == setting[:1]).all()
        chance = chance_of_detection(detail[:1] if alike else detail, x, self.sd)
        return np.asarray(super().log_density(w, detail, x) - np.log(chance))

    def possible(self, detail: Array, x: Array) -> Array:
        seen = self._with_detected(detail, x, 1)
        chance = np.maximum(seen.sum(axis=1, keepdims=True), _LEAST_CHANCE)
        return np.asarray(seen / chance)


@dataclass(frozen=True, kw_only=True)
class Limited(Measurement):
    """The readings' mean has a likely value in place of each censored one."""

    guess: tuple[float, float]  # the mean and sd of a normal that suits the readings

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.DENSITY})

    @property
    def description(self) -> str:
        return "censored readings"

    @property
    def detected(self) -> Array:
        """Marks the rows that have no censored reading."""
        return np.asarray(~self.readings.detail[:, [BELOW, ABOVE]].any(axis=1))

    @property
    def hidden(self) -> Array:
        """Marks the rows that have no detected reading."""
        detail = self.readings.detail
        return np.asarray(detail[:, BELOW] + detail[:, ABOVE] == detail[:, COUNT])

    def variance(self, layout: Layout, theta: Array) -> float:
        return layout.value(theta, self.block("error"))

    def locate(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        variance = self.variance(layout, theta) / self.readings.count
        return self.readings.mean, np.sqrt(variance)

    def face_value(self, layout: Layout) -> Array:
        """Take each censored reading to be at its limit."""
        detail = self.readings.detail
        beyond = detail[:, [BELOW, ABOVE]]
        limits = np.where(beyond > 0, detail[:, [LOWER, UPPER]], 0)
        seen = detail[:, COUNT] - beyond.sum(axis=1)
        total = seen * detail[:, DETECTED] + np.sum(beyond * limits, axis=1)
        return np.asarray(total / detail[:, COUNT])

    def extent(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        """Spread the wholly censored rows out, so that X has room beyond the limits."""
        (w, sd), detail = self.locate(layout, theta), self.readings.detail
        w, (mean, spread) = w.copy(), self.guess
        for limit, beyond, sign in (LOWER, BELOW, 1), (UPPER, ABOVE, -1):
            rows = np.flatnonzero(detail[:, beyond] == detail[:, COUNT])
            tail = special.ndtr(sign * (detail[rows, limit] - mean) / spread)
            even = (np.arange(len(rows)) + 0.5) / max(len(rows), 1)
            z = special.ndtri(np.maximum(tail, 1e-9) * even)
            w[rows] = mean + sign * spread * z
        return w, sd

    def placed_at(self, w: Array, layout: Layout, theta: Array) -> "Limited":
        detail = self.readings.detail.copy()
        detail[:, [BELOW, ABOVE]], detail[:, DETECTED] = 0, w
        return self.with_readings(mean=w, detail=detail)

    def reading_density(self, layout: Layout, theta: Array) -> ReadingDensity | None:
        return _Tails(float(np.sqrt(self.variance(layout, theta))))

    def estimate(self, stage: Stage) -> Array:
        """Fit the differences of detected pairs, which their mean truncates.

        Given that mean they do not depend on X.
        """
        if stage.free(self.block("error")).any():
            rows = np.flatnonzero(np.isfinite(self.readings.contrast))
            squares = self.readings.contrast[rows] ** 2
            room, weights = self.readings.detail[rows, -1], stage.weights[rows]

            def terms(variance: float) -> Array:
                c = np.clip(room / np.sqrt(variance), 1e-3, 30)
                density = np.sqrt(2 / np.pi) * np.exp(-(c**2) / 2)
                lost = c * density / special.erf(c / 2**0.5)
                return np.asarray(weights * (squares - variance * (1 - lost)))

            least = squares.mean() / 10 if len(rows) >= 10 else 0
            if not least or terms(1000 * least).sum() >= 0:
                raise FitError(
                    f"Too few rows have two detected readings of {self.name} to "
                    "estimate the error's sd. Give its value with known=."
                )
            variance = optimize.brentq(
                lambda v: terms(v).sum(), least, 1000 * least, xtol=1e-12 * least
            )
            fall = (terms(variance) - terms(1.0001 * variance)).sum()
            slope = fall / (1e-4 * variance)
            shares = np.zeros(len(stage.weights))
            shares[rows] = terms(variance) / slope
            stage.set_if_free(self.block("error"), variance, shares)
        return super().estimate(stage)


@dataclass(frozen=True, kw_only=True)
class Truncated(Limited):
    """The readings of rows that were chosen because one of them is detected."""

    def reading_density(self, layout: Layout, theta: Array) -> ReadingDensity | None:
        return _GivenDetection(float(np.sqrt(self.variance(layout, theta))))


@dataclass(frozen=True, kw_only=True)
class ExactIfDetected(Limited):
    """A reading with a limit, and no other error."""

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.DETECTED})

    @property
    def description(self) -> str:
        return "censored readings that have no other error"

    def reading_density(self, layout: Layout, theta: Array) -> None:
        return None
