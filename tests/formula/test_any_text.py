"""Any formula text gives a model or a meerr error."""

import warnings

from hypothesis import given, settings
from hypothesis import strategies as st

import meerr
from tests.helpers import simulated

DATA = simulated(40)
NAMES = ["y", "X", "W", "W2", "age", "gender", "k", "s", "σ_U", "`a b`", "np", "pi"]
NUMBERS = ["0", "1", "2", "0.4", "-1", "1e400", "'a'", "TRUE", "None", "[]"]
CALLS = [
    "log",
    "poly",
    "bs",
    "ns",
    "C",
    "I",
    "N",
    "t",
    "cbind",
    "offset",
    "center",
    "sd",
    "Q",
]
SIGNS = [*"~|+-*/:^.,()[]{}=`'\"²%<\\\n\0", "**", "%in%", "df=", "var="]

atoms = st.sampled_from(NAMES + NUMBERS)
expressions = st.recursive(
    atoms,
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*/:^<"), inner)
        | st.builds(
            lambda f, a: f"{f}({', '.join(a)})",
            st.sampled_from(CALLS),
            st.lists(inner, max_size=3),
        )
    ),
    max_leaves=4,
)
holes = st.sampled_from(
    [
        "{} ~ X | W ~ X + N(0, 0.4)",
        "y ~ X + {} | W ~ X + N(0, 0.4)",
        "y ~ {} | W ~ X + N(0, 0.4)",
        "y ~ X | {} ~ X + N(0, 0.4)",
        "y ~ X | W ~ {} + N(0, 0.4)",
        "y ~ X | W ~ X + {} + N(0, 0.4)",
        "y ~ X | W ~ X + {}",
        "y ~ X | W ~ X + N(0, {})",
        "y ~ X | W ~ X + t(0, 0.4, df={})",
        "y ~ X | W ~ X + N(0, 0.4) | X ~ {}",
    ]
)
soup = st.lists(atoms | st.sampled_from(SIGNS + CALLS), max_size=6).map("".join)


@settings(max_examples=1000)
@given(st.text(max_size=30) | st.builds(str.format, holes, expressions | soup))
def test_any_text_gives_a_model_or_a_meerr_error(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", meerr.MeerrWarning)
        try:
            model = meerr.eiv(formula, DATA)
        except meerr.MeerrError as error:
            assert isinstance(error, ValueError | TypeError)
        else:
            assert model.nobs == len(DATA)
            assert "not fitted" in repr(model)
