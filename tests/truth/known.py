"""Faults that the properties find, and that are not mended yet."""

from collections import namedtuple

Fault = namedtuple("Fault", "reason pattern")
NO_REMEDY = Fault(
    "latent_distribution is refused with no remedy", "^latent_distribution is refused"
)
REMEDY = Fault("a remedy does not run", "^the remedy")
RAKING = Fault("the two-phase fit is not smooth in its rows or units", ".")
WEIBULL = Fault(
    "Weibull's fit depends on the unit of time", "The fit failed|hazard ratio"
)
QUARTILES = Fault(
    "a column's quartiles ignore weights, or Cox's fit drops small risk sets", "."
)
STEP = Fault("marginal effects differentiate across a step", "^margin of kids")
TRIALS = Fault("averages ignore the number of trials", "^(curve|margin)")
POSITIVE = Fault("sensitivity goes to the level that sorts last", ".")
EXTERNAL = Fault(
    "external= must have the readings of every variable", "external=: The data"
)
POLY = Fault(
    "poly() fails beside a second latent variable", "infinite or undefined at typical"
)
CENSUS = Fault("a census loses the second phase's variance", ".")
UNSAVED = Fault(
    "survival with an exact censored reading cannot be saved", "would not open again"
)
BOOLEAN_MATRIX = Fault("matrix= fails for True and False", "IndexError")
DEMING = Fault("Deming's standard errors differ from the jackknife's", ".")
BOXCOX = Fault("boxcox's standard errors depend on the units", ".")
REJECTED = Fault("quantiles come from a model of the error that was rejected", ".")
MANY_GROUPS = Fault("the correction ignores the coefficients spent", ".")
SMALL_STRATA = Fault("matched sets are not the sampling units", ".")
PREDICTION = Fault(
    "a prediction's standard error differs from the jackknife's", "^prediction"
)
SURVIVAL = Fault("survival's standard error depends on the units", "^survival")
EXPOSURE = Fault("marginal effects include the exposure", "^margin")
COUNTS = Fault("grouped counts are taken for one true class", "from counts")

# By the model's seed and the property.
KNOWN = {
    (30, "every_method_works_or_is_refused"): [NO_REMEDY],
    (63, "remedies_run"): [REMEDY],
    (104, "errors_agree_with_a_jackknife"): [RAKING],
    (104, "every_method_works_or_is_refused"): [NO_REMEDY],
    (104, "style_does_not_matter"): [RAKING],
    (140, "every_method_works_or_is_refused"): [NO_REMEDY],
    (140, "style_does_not_matter"): [RAKING],
    (176, "every_method_works_or_is_refused"): [NO_REMEDY],
    (181, "errors_agree_with_a_jackknife"): [WEIBULL],
    (181, "errors_follow_the_sampling_units"): [WEIBULL],
    (181, "every_method_works_or_is_refused"): [WEIBULL],
    (181, "near_the_truth"): [WEIBULL],
    (181, "no_error_gives_the_ordinary_fit"): [WEIBULL],
    (181, "no_worse_than_the_validated_rows"): [WEIBULL],
    (181, "remedies_run"): [WEIBULL],
    (181, "row_order_does_not_matter"): [WEIBULL],
    (181, "style_does_not_matter"): [WEIBULL],
    (196, "no_error_gives_the_ordinary_fit"): [QUARTILES],
    (196, "remedies_run"): [REMEDY],
    (230, "style_does_not_matter"): [RAKING, STEP],
    (257, "trials_equal_a_row_each"): [TRIALS],
    (312, "every_method_works_or_is_refused"): [NO_REMEDY],
    (312, "near_the_truth"): [POSITIVE],
    (312, "no_error_gives_the_ordinary_fit"): [POSITIVE],
    (312, "style_does_not_matter"): [POSITIVE],
    (321, "no_error_gives_the_ordinary_fit"): [QUARTILES],
    (334, "errors_agree_with_a_jackknife"): [EXTERNAL],
    (334, "errors_follow_the_sampling_units"): [EXTERNAL],
    (334, "every_method_works_or_is_refused"): [EXTERNAL],
    (334, "near_the_truth"): [EXTERNAL],
    (334, "no_error_gives_the_ordinary_fit"): [POLY],
    (334, "no_worse_than_the_raw_readings"): [EXTERNAL],
    (334, "remedies_run"): [EXTERNAL],
    (334, "row_order_does_not_matter"): [EXTERNAL],
    (334, "style_does_not_matter"): [EXTERNAL],
    (355, "every_method_works_or_is_refused"): [CENSUS, NO_REMEDY],
    (355, "near_the_truth"): [CENSUS],
    (355, "row_order_does_not_matter"): [CENSUS],
    (355, "style_does_not_matter"): [CENSUS],
    (361, "errors_agree_with_a_jackknife"): [EXTERNAL],
    (361, "errors_follow_the_sampling_units"): [EXTERNAL],
    (361, "every_method_works_or_is_refused"): [EXTERNAL],
    (361, "near_the_truth"): [EXTERNAL],
    (361, "no_worse_than_the_raw_readings"): [EXTERNAL],
    (361, "remedies_run"): [EXTERNAL],
    (361, "row_order_does_not_matter"): [EXTERNAL],
    (361, "style_does_not_matter"): [EXTERNAL],
    (409, "every_method_works_or_is_refused"): [UNSAVED],
    (433, "every_method_works_or_is_refused"): [NO_REMEDY],
    (438, "remedies_run"): [REMEDY],
    (455, "every_method_works_or_is_refused"): [NO_REMEDY],
    (455, "no_error_gives_the_ordinary_fit"): [BOOLEAN_MATRIX],
    (463, "style_does_not_matter"): [POSITIVE],
    (471, "errors_agree_with_a_jackknife"): [DEMING],
    (477, "errors_follow_the_sampling_units"): [REJECTED],
    (477, "near_the_truth"): [REJECTED],
    (477, "no_worse_than_the_validated_rows"): [RAKING],
    (478, "every_method_works_or_is_refused"): [NO_REMEDY],
    (551, "errors_agree_with_a_jackknife"): [BOXCOX],
    (551, "style_does_not_matter"): [BOXCOX],
    (571, "near_the_truth"): [REJECTED],
    (592, "errors_agree_with_a_jackknife"): [MANY_GROUPS],
    (691, "errors_agree_with_a_jackknife"): [RAKING],
    (691, "remedies_run"): [REMEDY],
    (710, "every_method_works_or_is_refused"): [NO_REMEDY],
    (784, "style_does_not_matter"): [BOXCOX],
    (784, "trials_equal_a_row_each"): [TRIALS],
    (794, "every_method_works_or_is_refused"): [NO_REMEDY],
    (794, "style_does_not_matter"): [POSITIVE],
    (799, "every_method_works_or_is_refused"): [NO_REMEDY],
    (833, "remedies_run"): [REMEDY],
    (863, "every_method_works_or_is_refused"): [NO_REMEDY],
    (879, "near_the_truth"): [TRIALS],
    (879, "trials_equal_a_row_each"): [TRIALS],
    (921, "errors_follow_the_sampling_units"): [SMALL_STRATA],
    (921, "every_method_works_or_is_refused"): [UNSAVED],
    (923, "counts_equal_a_row_each"): [BOOLEAN_MATRIX],
    (923, "errors_agree_with_a_jackknife"): [BOOLEAN_MATRIX],
    (923, "errors_follow_the_sampling_units"): [BOOLEAN_MATRIX],
    (923, "every_method_works_or_is_refused"): [BOOLEAN_MATRIX],
    (923, "near_the_truth"): [BOOLEAN_MATRIX],
    (923, "no_error_gives_the_ordinary_fit"): [BOOLEAN_MATRIX],
    (923, "remedies_run"): [BOOLEAN_MATRIX],
    (923, "row_order_does_not_matter"): [BOOLEAN_MATRIX],
    (923, "style_does_not_matter"): [BOOLEAN_MATRIX],
    (930, "near_the_truth"): [STEP],
    (940, "no_error_gives_the_ordinary_fit"): [QUARTILES],
    (960, "no_error_gives_the_ordinary_fit"): [QUARTILES],
    (981, "errors_agree_with_a_jackknife"): [PREDICTION],
    (1021, "errors_agree_with_a_jackknife"): [SURVIVAL],
    (1021, "style_does_not_matter"): [SURVIVAL],
    (1069, "remedies_run"): [REMEDY],
    (1069, "trials_equal_a_row_each"): [TRIALS],
    (1181, "every_method_works_or_is_refused"): [NO_REMEDY],
    (1187, "every_method_works_or_is_refused"): [CENSUS],
    (1199, "every_method_works_or_is_refused"): [NO_REMEDY],
    (1199, "near_the_truth"): [EXPOSURE],
    (1205, "errors_agree_with_a_jackknife"): [WEIBULL],
    (1205, "errors_follow_the_sampling_units"): [WEIBULL],
    (1205, "every_method_works_or_is_refused"): [WEIBULL],
    (1205, "near_the_truth"): [WEIBULL],
    (1205, "no_error_gives_the_ordinary_fit"): [WEIBULL],
    (1205, "no_worse_than_the_validated_rows"): [WEIBULL],
    (1205, "remedies_run"): [WEIBULL],
    (1205, "row_order_does_not_matter"): [WEIBULL],
    (1205, "style_does_not_matter"): [WEIBULL],
    (1218, "remedies_run"): [REMEDY],
    (1275, "every_method_works_or_is_refused"): [NO_REMEDY],
    (1280, "every_method_works_or_is_refused"): [NO_REMEDY],
    (1296, "style_does_not_matter"): [BOXCOX],
    (1307, "every_method_works_or_is_refused"): [NO_REMEDY],
    (1315, "errors_agree_with_a_jackknife"): [RAKING],
    (1315, "near_the_truth"): [REJECTED],
    (1315, "style_does_not_matter"): [RAKING],
    (1331, "style_does_not_matter"): [SURVIVAL],
    (1391, "every_method_works_or_is_refused"): [NO_REMEDY],
    (1392, "every_method_works_or_is_refused"): [NO_REMEDY],
    (1418, "every_method_works_or_is_refused"): [NO_REMEDY],
    (1418, "no_error_gives_the_ordinary_fit"): [BOOLEAN_MATRIX],
    (1418, "counts_equal_a_row_each"): [COUNTS],
}
