"""Where each latent variable may lie: near its readings, where the model holds."""

from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array
from meerr.core.first_stage import estimate_measurement
from meerr.core.measurement import Measured, MeasurementModel
from meerr.core.parameters import Layout
from meerr.distributions.working import Splines
from meerr.encoding.compiled import Compiled
from meerr.encoding.design import Coordinates
from meerr.encoding.scales import choose_splines
from meerr.encoding.table import Table
from meerr.errors import InputError

_PROBES = 64  # values at which a mean is tried on a range
_BERKSON_SDS = 6.0  # X really lies this far beyond the assigned values
_LEAST_SD = 0.02  # of an sd that depends on X, against its value at the median


@dataclass(frozen=True)
class Supports:
    """The model and the training rows, as far as they bear on the supports."""

    compiled: Compiled
    table: Table
    weights: Array

    def choose(
        self, measurement: MeasurementModel, layout: Layout, saved: Coordinates | None
    ) -> tuple[MeasurementModel, Splines]:
        """Choose where each latent variable may lie, and the first one's splines."""
        if saved is not None:
            splines = [saved.splines]
            supports = (
                [saved.splines.support] if saved.supports is None else saved.supports
            )
        else:
            # An sd that depends on X needs a support first, so it starts as a constant.
            constants = measurement.first.block("sd_constants")
            plain = layout.with_role(constants, "fixed")
            theta = estimate_measurement(measurement, plain, self.weights).theta
            located = [
                variable.locate(plain, theta) for variable in measurement.latents
            ]
            middle = np.array([np.median(w) for w, _ in located])
            splines = [
                self._splines(k, variable, *located[k], middle, plain)
                for k, variable in enumerate(measurement.latents)
            ]
            supports = [each.support for each in splines]

        def supported(k: int, variable: Measured) -> Measured:
            if k == len(supports):
                return variable
            return replace(
                variable, support=(float(supports[k][0]), float(supports[k][1]))
            )

        return measurement.each(supported), splines[0]

    def _splines(
        self,
        k: int,
        variable: Measured,
        w: Array,
        sd: Array,
        middle: Array,
        layout: Layout,
    ) -> Splines:
        if np.ptp(w) == 0:
            label = self.compiled.devices[k].label
            raise InputError(f"The measurement {label} is the same in every row.")
        predictors = [
            self.compiled.predictor,
            *filter(None, [self.compiled.dispersion]),
        ]
        mixed = any(
            variable.name in v.expression.variables and v.columns
            for predictor in predictors
            for v in predictor.variables
        )
        rows = np.repeat(np.arange(len(w)), 2) if mixed else np.zeros(_PROBES, int)
        table = self.table.only(self.compiled.covariates).take(rows)
        function = variable.sd_function
        if function is not None:
            constants = layout.get(layout.start, variable.block("sd_constants"))
            if not len(constants):
                sd = np.abs(function(w, constants)) / np.sqrt(variable.readings.count)
                sd = np.full(len(w), np.nanmedian(sd))

        def defined(lower: float, upper: float) -> bool:
            own = (
                np.resize([lower, upper], len(rows))
                if mixed
                else np.linspace(lower, upper, len(rows))
            )
            t = np.tile(middle, (len(rows), 1))
            t[:, k] = own
            if function is not None:
                # Unknown constants are tried at 1, which shows where an sd must vanish.
                probes = np.append(middle[k], np.linspace(lower, upper, _PROBES))
                typical, *sizes = function(probes, constants)
                if not np.min(sizes) > (0 if len(constants) else _LEAST_SD * typical):
                    return False
            return all(
                p.defined(table, t if len(middle) > 1 else own) for p in predictors
            )

        if function is not None and not defined(middle[k], middle[k] + 1e-9):
            raise self.compiled.devices[k].part.error.source.error(
                f"This sd is not above 0 at a typical measurement, {middle[k]:.4g}. "
                "For an X of either sign use a form such as exp(a + b*X) or sqrt(a^2 "
                "+ (b*X)^2)."
            )
        return choose_splines(w, sd, defined, _BERKSON_SDS if variable.berkson else 2.0)
