"""Noisy readings that stand elsewhere in the formula too, with their error."""

from meerr.encoding.design import Design
from meerr.measurement.base import Device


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
        (other,), written = others, outcome.label.replace(" ", "")
        if written in (f"I({other}-{name})", f"{other}-{name}"):
            change = f"For a change from {device.name}, subtract 1 from its slope"
            return f"Use {outcome.source.replaced(other)}. {change}"
        return f"Model {other} itself, and work out the comparison with predict_curve"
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
    for device in design.measurements.devices:
        for place, columns in _places(design, device).items():
            for name in sorted(device.noisy_columns.intersection(columns)):
                return (
                    f"{name!r} is a reading of {device.name}, and stands in {place} "
                    "too. Its error is then in both, which would bias the corrected "
                    f"fit. {_remedy(design, device, name, place)}."
                )
    return None
