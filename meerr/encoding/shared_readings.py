"""Noisy readings that stand elsewhere in the formula too, with their error."""

from meerr.encoding.design import Design
from meerr.measurement.base import Device
from meerr.measurement.classical import Classical
from meerr.terms.censoring import CensoredVariable


def _noisy_columns(device: Device) -> set[str]:
    """Return the columns that make up a whole reading. Of a ratio, one may be exact."""
    if isinstance(device, Classical) and device.variance == 0:
        return set()
    each = (
        r.value_columns if isinstance(r, CensoredVariable) else r.columns
        for r in device.readings
    )
    return {columns[0] for columns in each if len(columns) == 1}


def _places(design: Design, device: Device) -> dict[str, list[str]]:
    compiled = design.schema.compiled
    places = {
        "the outcome": design.outcome.columns,
        "the mean": design.predictor.columns,
        "sigma_formula=": compiled.dispersion.columns if compiled.dispersion else [],
        "the latent part": design.instruments,
    }
    if design.outcome.device is not None and design.outcome.device.name == device.name:
        del places["the outcome"]
    if not design.measurements.correlations:
        others = (d for d in design.measurements.devices if d is not device)
        places |= {f"the readings of {d.name}": d.reading_columns for d in others}
    return places


def _remedy(design: Design, device: Device, name: str, place: str) -> str:
    others = [column for column in design.outcome.columns if column != name]
    if place == "the outcome" and len(others) == 1:
        outcome = design.specification.outcome.expression
        source = outcome.source
        formula = source.whole[: source.start] + others[0] + source.whole[source.stop :]
        if outcome.label.replace(" ", "") in (
            f"I({others[0]}-{name})",
            f"{others[0]}-{name}",
        ):
            change = f"For a change from {device.name}, subtract 1 from its slope"
            return f"Use {formula}. {change}"
        return (
            f"Model {others[0]} itself, and work out the comparison with predict_curve"
        )
    if place.startswith("the readings"):
        return (
            "Give each its own reading, or state the errors' correlation in error_corr="
        )
    return (
        f"Leave it out of {place}, or write {device.name} there if the true value is "
        "meant"
    )


def shared_reading(design: Design) -> str | None:
    """Say where a reading's error goes uncorrected, if anywhere."""
    variables = design.problem.measurement.variables
    for device, variable in zip(design.measurements.devices, variables):
        if variable.conditional:  # an assigned value has no error of its own
            continue
        for place, columns in _places(design, device).items():
            for name in sorted(_noisy_columns(device).intersection(columns)):
                return (
                    f"{name!r} is a reading of {device.name}, and stands in {place} "
                    "too. Its error is then in both, which would bias the corrected "
                    f"fit. {_remedy(design, device, name, place)}."
                )
    return None
