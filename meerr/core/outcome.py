"""What estimators ask of an outcome. Its kinds are in `meerr.outcomes`."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from meerr._arrays import Array
from meerr.core.means import FactoredMean, Mean
from meerr.core.observations import Sampling, Survival
from meerr.core.offers import Offer
from meerr.core.parameters import Block, Layout
from meerr.distributions.family import Family
from meerr.distributions.links import IDENTITY, LINKS, Link

# A longer step in a shape changes the density beyond what its scores foresee.
_SHAPE_STRIDE = 0.3


@dataclass(frozen=True)
class OutcomeModel:
    """``Y | X, Z``, where ``log(sd) = log(sigma) + dispersion(x, z)``.

    A kind of outcome adds a field for whatever else it knows of each row.
    """

    family: Family
    link: Link
    mean: Mean
    dispersion: FactoredMean | None

    offers: ClassVar[frozenset[Offer]]
    description: ClassVar[str]  # completes "this is ..."
    # Whether the ordinary fit has a row for each observation, and so leverages.
    has_leverage: ClassVar[bool] = True
    predicted_by: ClassVar[str] = "predict"  # the method that a user should call
    weighs_rows: ClassVar[bool] = True  # whether each may have a weight of its own
    has_level: ClassVar[bool] = True  # whether the terms give the outcome's level
    endless_when: ClassVar[str] = "a group has no events"  # and its ratio is infinite
    title: ClassVar[str] = ""  # for a summary, if the family and link do not say it

    def take(self, index: Array) -> Self:
        """Select rows."""
        dispersion = self.dispersion and self.dispersion.take(index)
        return replace(self, mean=self.mean.take(index), dispersion=dispersion)

    @property
    def precision(self) -> Array | float:
        """What divides the family's variance in each row, as trials do."""
        return 1.0

    @property
    def usual_precision(self) -> float:
        """The `precision` of a typical training row."""
        return 1.0

    @property
    def groups(self) -> list[Array]:
        """The codes of each set of groups whose rows are compared with each other."""
        return []

    @property
    def absorbed(self) -> int:
        """The number of coefficients that are fitted, and are not in the mean."""
        return 0

    def costing(self, sampling: Sampling) -> int:
        """Count those of the `absorbed` coefficients that cost a sandwich freedom."""
        return 0

    def inflation(self, sampling: Sampling, coefficients: int) -> float:
        """Return the factor that makes up for how far they shrink the rows' terms."""
        freedom = len(sampling.weights) - coefficients
        return float(np.sqrt(freedom / (freedom - self.costing(sampling))))

    def within(self, columns: Array, weights: Array) -> Array:
        """Return what the `absorbed` coefficients leave of some columns."""
        return columns

    @property
    def ordered_levels(self) -> tuple[Any, ...]:
        """Its levels from lowest to highest, if it is ordinal."""
        return ()

    @property
    def times(self) -> Survival | None:
        """When each row was at risk, if the outcome is an event in time."""
        return None

    @property
    def is_additive(self) -> bool:
        """Whether the predictor merely shifts the outcome's distribution."""
        return self.family.location and self.link is IDENTITY

    @property
    def is_canonical(self) -> bool:
        """Whether the score's slope is its own expectation."""
        usual = self.link is LINKS[self.family.link]
        return usual and self.family.name in ("binomial", "poisson")

    def family_at(self, layout: Layout, theta: Array) -> Family:
        """Return the family with its shapes set."""
        names = self.family.estimated_shapes
        values = {name: layout.value(theta, shape_block(name)) for name in names}
        return self.family.with_shapes(values)

    def values(self, y: Array) -> list[Array]:
        """Return the columns that say what was seen of each row."""
        return [y]

    def open_sides(self, y: Array) -> Array | None:
        """Return the sign in which each row is censored, if rows can be."""
        return None

    @property
    def ratio_name(self) -> str:
        """What an exponentiated coefficient is called."""
        names = {"logit": "odds ratio", "log": "rate ratio"}
        return names.get(self.link.name, "ratio") if self.family.discrete else "ratio"

    def residuals(self, y: Array, mean: Array) -> Array:
        """Return the outcomes less their means, with stand-ins for any not seen."""
        return y - mean

    def response(self, eta: Array) -> Array:
        """Return the outcome's mean at values of the predictor."""
        return self.family.clip(self.link.mean(eta))

    def slope(self, eta: Array, mean: Array) -> Array | float:
        """Return the derivative of `response`: flat where the link overshoots."""
        slope = self.link.slope(eta, mean)
        if self.link is LINKS[self.family.link] or np.isinf(self.family.support).all():
            return slope
        return np.where(self.link.mean(eta) == mean, slope, 0.0)


def shape_block(name: str) -> str:
    """Return the name of the block that holds a family's shape."""
    return f"shape:{name}"


def shape_blocks(family: Family, known: dict[str, float]) -> list[Block]:
    """Return a block for each of a family's shapes."""
    return [
        Block(
            name=shape_block(name),
            labels=(name,),
            values=np.array([known.get(name, getattr(family, name))], float),
            roles=("fixed" if name in known else "in_score",),
            lower=lower,
            upper=upper,
            positive=lower > 0 and upper / lower > 100,
            stride=_SHAPE_STRIDE,
        )
        for name, (lower, upper) in family.estimated_shapes.items()
    ]
