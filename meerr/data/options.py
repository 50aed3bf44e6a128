"""The model's options, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from meerr._arrays import Array
from meerr.data.frames import SUBJECT
from meerr.distributions.families import FAMILIES, StudentT
from meerr.distributions.family import Family
from meerr.distributions.hazards import Hazards
from meerr.distributions.links import LINKS, Link
from meerr.distributions.ordinal import ProportionalOdds
from meerr.errors import InputError, InputTypeError, listing, require_choice

# One correlation for all pairs, or two names with a number or a column for each pair.
Correlations = float | list[tuple[str, str, float | str]] | None
ROW_OPTIONS = (
    "weights",
    "cluster",
    "strata",
    "offset",
    "exposure",
    "subset",
    "validation_strata",
    "validation_prob",
    "fpc",
)


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `meerr.eiv`, in one form each.

    Those of `ROW_OPTIONS` are names of columns, and ``reserved`` lists their sources.
    """

    known: dict[str, float]
    family: Any
    mean_function: Callable[[Array], Array] | None
    parameters: dict[str, float] | None
    working_model: list[Any]
    validation: str | dict[str, str] | None
    missing: str
    sigma_formula: str | None = None
    error_corr: Correlations = None
    weights: str | None = None
    cluster: str | None = None
    strata: str | None = None
    offset: str | None = None
    exposure: str | None = None
    subset: str | None = None
    validation_strata: str | None = None
    validation_prob: str | None = None
    replicate_weights: list[str] = field(default_factory=list)
    replicate_type: str | None = None
    replicate_scale: float | None = None
    replicate_rscales: list[float] | None = None
    rho: float | None = None
    fpc: str | None = None
    lonely_psu: str = "fail"
    subject: str | None = None
    shift: bool = False
    repeats: str = "auto"
    # The latent variables for which "auto" has taken "calibration".
    chosen_repeats: list[str] = field(default_factory=list)
    typed_outcome: str | None = None  # if trials= has rewritten it as counts
    # What the table showed of subject=: the readings that a subject's rows only
    # repeat, by their columns, and whether each row is an observation.
    read_once: list[list[str]] = field(default_factory=list)
    observed_by_row: bool = False
    visit_columns: list[str] = field(default_factory=list)  # that format 3 widened
    reserved: list[str] = field(default_factory=list)

    @classmethod
    def check(cls, **given: Any) -> "Options":
        """Validate the arguments as the user gave them."""
        require_choice("missing", given["missing"], ["drop", "raise"])
        if not isinstance(given.get("sigma_formula"), str | None):
            raise InputTypeError(
                "sigma_formula= takes terms as text, such as 'X + female'."
            )
        checked: dict[str, Any] = {
            "known": _numbers("known", given["known"]) or {},
            "parameters": _numbers("parameters", given["parameters"]) or None,
            "working_model": _working_models(given["working_model"]),
            "validation": _validation(given["validation"]),
            "error_corr": _correlations(given.get("error_corr")),
            "replicate_scale": _scale(given.get("replicate_scale")),
            "replicate_rscales": _rscales(given.get("replicate_rscales")),
        }
        return cls(**given | checked)

    def as_typed(self) -> "Options":
        """Return a user's options with what they imply, refusing what cannot hold."""
        family, link = self._family()
        name = "function" if self.mean_function else link.name if link else family.link
        if self.exposure is not None and name != "log":
            raise InputError(
                f"exposure= needs the log link, and this model has the {name} link. "
                "Use offset= for a term with the coefficient 1."
            )
        chosen = [self.validation_strata, self.validation_prob]
        if all(chosen) or (any(chosen) and self.validation is None):
            raise InputError(
                "Give one of validation_strata= and validation_prob=, beside "
                "validation=, to say how its rows were chosen."
            )
        require_choice("lonely_psu", self.lonely_psu, ["fail", "certainty", "adjust"])
        if bool(self.replicate_weights) != bool(self.replicate_type) or (
            self.rho and not self.replicate_type
        ):
            raise InputError("replicate_weights= and replicate_type= go together.")
        if (self.replicate_scale or self.replicate_rscales) and not self.replicate_type:
            raise InputError(
                "replicate_scale= and replicate_rscales= need replicate_weights= and "
                "replicate_type=."
            )
        if self.replicate_weights and (self.cluster or self.strata or self.fpc):
            raise InputError(
                "replicate_weights= describe the whole design. Leave out cluster=, "
                "strata= and fpc=."
            )
        require_choice("repeats", self.repeats, ["auto", "all", "calibration"])
        if not isinstance(self.shift, bool):
            raise InputTypeError(f"shift= takes True or False, not {self.shift!r}.")
        if not isinstance(self.subject, str | None):
            raise InputTypeError("subject= takes the name of a column.")
        held = getattr(self.family, "alpha", None)
        if link is None or held is None:
            return self
        if self.known.get("alpha", held) != held:
            raise InputError(
                f"The family holds alpha at {held:g}. Leave it out of known=."
            )
        return replace(self, known=self.known | {"alpha": float(held)})

    def as_arguments(self) -> dict[str, Any]:
        """Return the options as keyword arguments."""
        return dict(vars(self))

    @property
    def measurement_columns(self) -> list[str]:
        """The columns of true values, and of the errors' correlations."""
        validation = self.validation
        names = [*validation.values()] if isinstance(validation, dict) else [validation]
        pairs = self.error_corr if isinstance(self.error_corr, list) else []
        correlations = [value for _, _, value in pairs]
        return [value for value in (*names, *correlations) if isinstance(value, str)]

    @property
    def other_columns(self) -> list[str]:
        """The columns that options refer to."""
        subject = [] if self.subject is None else [self.subject, SUBJECT]
        return [*self.measurement_columns, *self.reserved, *subject]

    def outcome_distribution(self) -> tuple[Family, Link]:
        """Return the family and the map from predictor to mean."""
        family, link = self._family()
        if "sigma" in self.known and not family.has_scale:
            raise InputError(
                f"The {family.name} family has no sigma. Remove it from known=."
            )
        for name, (lower, upper) in family.estimated_shapes.items():
            if not lower <= self.known.get(name, lower) <= upper:
                raise InputError(
                    f"known= must have {name} from {lower:g} to {upper:g}."
                )
        if self.mean_function is None:
            return family, link or LINKS[family.link]
        _check_function(self.mean_function)
        if isinstance(family, Hazards | ProportionalOdds):
            raise InputError(f"family={family.name!r} takes terms, not mean_function=.")
        if link is not None and link.name != family.link:
            raise InputError(
                "mean_function replaces the link. Give only one of the two."
            )
        return family, Link.from_function(self.mean_function)

    def _family(self) -> tuple[Family, Link | None]:
        family, link = self.family, None
        if isinstance(family, type) and hasattr(family, "variance"):
            family = family()
        kind = family if isinstance(family, type) else type(family)
        if kind.__module__.startswith("statsmodels"):
            if not hasattr(family, "variance"):
                raise InputError(
                    f"{kind.__name__} is a link, not a family. Put it in one, as in "
                    f"family=sm.families.Binomial(sm.families.links.{kind.__name__}())."
                )
            link = Link.from_statsmodels(family.link)
            family = kind.__name__.lower()
        if isinstance(family, Family):
            return family, link
        require_choice("family", family, FAMILIES)
        if family == "t" and "df" in self.known:
            return StudentT(self.known["df"]), link
        return FAMILIES[family](), link


def _scale(given: object) -> float | None:
    if given is None:
        return None
    if not isinstance(given, Real) or not 0 < float(given) < np.inf:
        raise InputError(
            "replicate_scale= takes one number above 0. For a number for each "
            "replicate, use replicate_rscales=."
        )
    return float(given)


def _rscales(given: Any) -> list[float] | None:
    if given is None:
        return None
    try:
        values = np.ravel(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if not values.any() or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(
            "replicate_rscales= takes a number for each replicate, or one for all. "
            "They are 0 or more, and not all 0."
        )
    return [float(value) for value in values]


def _working_models(given: Any) -> list[Any]:
    models = list(given) if isinstance(given, list | tuple) else [given]
    for model in models or [None]:
        if isinstance(model, str):
            require_choice("working_model", model, ["auto", "normal", "uniform"])
        elif not hasattr(model, "pdf") or getattr(model, "numargs", None) is not None:
            raise InputTypeError(
                "working_model must be 'auto', 'normal', 'uniform', a frozen "
                "continuous scipy distribution such as stats.norm(0, 1), or a list, "
                f"not {model!r}."
            )
        elif np.shape(density := model.pdf(0.123)) or np.isnan(density):
            raise InputError(
                "This working_model has no density: its parameters are impossible, "
                "or are arrays. Check them; a scale must be above 0."
            )
    return models


def _validation(given: object) -> str | dict[str, str] | None:
    if isinstance(given, str | None):
        return given
    if isinstance(given, Mapping) and all(
        isinstance(v, str) for v in (*given, *given.values())
    ):
        return dict(given)
    raise InputTypeError(
        "validation= takes the name of a column of true values, or a dict of such "
        "names by latent variable."
    )


def _correlations(given: Any) -> Correlations:
    def checked(value: object) -> float:
        if not isinstance(value, Real) or not -1 <= float(value) <= 1:
            raise InputError(
                "error_corr= takes a number from -1 to 1, or a dict from a pair of "
                "latent names to such a number or a column, as in {('X', 'Y'): "
                f"0.3}}; not {value!r}."
            )
        return float(value)

    if isinstance(given, Mapping):
        items = given.items()
        given = [(*k, value) if isinstance(k, tuple) else k for k, value in items]
    if not isinstance(given, list):
        return None if given is None else checked(given)
    for entry in given:
        if not isinstance(entry, list | tuple) or len(entry) != 3:
            checked(entry)
    return [(a, b, v if isinstance(v, str) else checked(v)) for a, b, v in given]


def _numbers(option: str, given: Any) -> dict[str, float] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) and not hasattr(given, "items"):
        raise InputTypeError(
            f"{option}= takes a dict of names and numbers, not {given!r}."
        )
    bad = [
        name
        for name, value in given.items()
        if not (
            isinstance(name, str)
            and isinstance(value, Real)
            and np.isfinite(float(value))
        )
    ]
    if bad:
        raise InputError(
            f"{option}= needs one finite number for {listing(bad)}. Values that differ "
            "by row belong in a column."
        )
    return {name: float(value) for name, value in given.items()}


def _check_function(function: Any) -> None:
    probe = np.array([[0.3, 0.5, 0.7], [0.9, 1.1, 1.3]])
    try:
        out = function(probe.copy())
        fine = np.shape(out) == probe.shape and np.allclose(
            out[:1, :2], function(probe[:1, :2].copy()), equal_nan=True
        )
    except Exception:
        fine = False
    if not fine:
        raise InputTypeError(
            "mean_function must be a function that acts on each element of a numpy "
            f"array, such as np.sin; {function!r} does not."
        )
