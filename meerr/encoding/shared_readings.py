"""Noisy readings that stand elsewhere in the formula too, with their error."""

from meerr.encoding.design import Design
from meerr.measurement.base import Reader


def _places(design: Design, reader: Reader) -> dict[str, list[str]]:
    compiled = design.schema.compiled
    places = {
        "the outcome": design.outcome.columns,
        "the mean": design.predictor.columns,
        "sigma_formula=": compiled.dispersion.columns if compiled.dispersion else [],
        "the latent part": design.instruments,
    }
    if reader.name in design.specification.means_of_members:
        del places["the mean"]
    if design.outcome.reader is not None and design.outcome.reader.name == reader.name:
        del places["the outcome"]
    if not design.measurements.correlations:
        others = (d for d in design.measurements.readers if d is not reader)
        places |= {f"the readings of {d.name}": d.reading_columns for d in others}
    return places


def _remedy(design: Design, reader: Reader, name: str, place: str) -> str:
    others = [column for column in design.outcome.columns if column != name]
    if place == "the outcome" and len(others) == 1:
        outcome = design.specification.outcome.expression
        (other,), written = others, outcome.label.replace(" ", "")
        if written in (f"I({other}-{name})", f"{other}-{name}"):
            change = f"For a change from {reader.name}, subtract 1 from its slope"
            return f"Use {outcome.source.replaced(other)}. {change}"
        return f"Model {other} itself, and work out the comparison with predict_curve"
    if place.startswith("the readings"):
        return (
            "Give each its own reading, or state the errors' correlation in error_corr="
        )
    return (
        f"Leave it out of {place}, or write {reader.name} there if the true value is "
        "meant"
    )


def shared_reading(design: Design) -> str | None:
    """Say where a reading's error goes uncorrected, if anywhere."""
    for reader in design.measurements.readers:
        for place, columns in _places(design, reader).items():
            for name in sorted(reader.noisy_columns.intersection(columns)):
                return (
                    f"{name!r} is a reading of {reader.name}, and stands in {place} "
                    "too. Its error is then in both, which would bias the corrected "
                    f"fit. {_remedy(design, reader, name, place)}."
                )
    return None
