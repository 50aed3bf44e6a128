"""Faults that the properties find, and that are not mended yet."""

from collections import namedtuple

Fault = namedtuple("Fault", "reason pattern")
FEW_VALIDATED = Fault(
    "with few or unequally chosen validated rows, raking is erratic",
    "jackknife|its standard error changes|validated rows alone",
)
RATES = Fault("the variance added to a rate near 1 is not the jackknife's", "jackknife")
NEAR_ZERO = Fault(
    "the marginal effect of a transform of a lognormal X misses the truth",
    "^margin of X",
)
WEAK = Fault("groups leave too little signal, and no warning says so", "jackknife")
PREDICTION = Fault("a prediction's standard error is too small", "^prediction")
NO_ROOT = Fault("a refusal names a method that then finds no root", "no sound root")
OPTION = Fault("a remedy's formula does not go with an option", "trials=|parameters=")

# By the model's seed and the property.
KNOWN = {
    (104, "errors_agree_with_a_jackknife"): [FEW_VALIDATED],
    (104, "style_does_not_matter"): [FEW_VALIDATED],
    (181, "errors_agree_with_a_jackknife"): [FEW_VALIDATED],
    (181, "no_worse_than_the_validated_rows"): [FEW_VALIDATED],
    (455, "errors_agree_with_a_jackknife"): [RATES],
    (471, "near_the_truth"): [NEAR_ZERO],
    (477, "no_worse_than_the_validated_rows"): [FEW_VALIDATED],
    (592, "errors_agree_with_a_jackknife"): [WEAK],
    (691, "errors_agree_with_a_jackknife"): [FEW_VALIDATED],
    (691, "remedies_run"): [NO_ROOT],
    (981, "errors_agree_with_a_jackknife"): [PREDICTION],
    (1069, "remedies_run"): [OPTION],
    (1218, "remedies_run"): [OPTION],
}
