"""What a kind of measurement or of outcome can do for an estimator."""

from enum import Enum


class Offer(Enum):
    """Each value completes the sentence "This method needs ..."."""

    DENSITY = "the density of the readings given a continuous true value"
    VARIANCE = "an additive error whose sd does not depend on the true value"
    NOISE = "a normal error of the classical kind, with an sd that does not depend on X"
    UNBIASED = "a normal error of the classical kind, or rates of misclassification"
    PROPORTION = "errors in proportion to both a covariate and the outcome"
    DETECTED = "readings that are exact where they are detected"
    TRUTH = "true values in some rows, which validation= names"

    ROWS = "a mean without terms for groups"
    GROUPS = "a normal outcome in groups"
    DISTRIBUTION = "a distribution for the outcome"
    CORRECTION = "an outcome whose score can be corrected"
    LIKELIHOOD = "a censored outcome with a likelihood"
    RISK_SETS = "a partial likelihood"
    LEVELS = "an outcome with ordered levels"
    MEAN = "an outcome whose mean is modelled, and not its hazard"
    VALUE = "an outcome that is seen in every row"
    INTERVAL = "an outcome that can be predicted"


OF_OUTCOME = (
    Offer.ROWS,
    Offer.GROUPS,
    Offer.DISTRIBUTION,
    Offer.CORRECTION,
    Offer.LIKELIHOOD,
    Offer.RISK_SETS,
    Offer.LEVELS,
    Offer.MEAN,
    Offer.VALUE,
    Offer.INTERVAL,
)
