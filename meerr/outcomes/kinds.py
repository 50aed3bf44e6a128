"""The kinds of outcome. The first that serves a formula reads it."""

from meerr.outcomes.absorbed import AbsorbedReader
from meerr.outcomes.base import OutcomeReader
from meerr.outcomes.censored import CensoredReader
from meerr.outcomes.grouped import MembersReader
from meerr.outcomes.matched import MatchedReader
from meerr.outcomes.noisy import NoisyReader
from meerr.outcomes.ordinal import OrdinalReader
from meerr.outcomes.plain import PlainReader
from meerr.outcomes.random_intercept import RandomInterceptReader
from meerr.outcomes.survival import SurvivalReader
from meerr.outcomes.trials import TrialsReader
from meerr.outcomes.weibull import WeibullReader

OUTCOMES: list[type[OutcomeReader]] = [
    OrdinalReader,
    AbsorbedReader,
    RandomInterceptReader,
    MembersReader,
    WeibullReader,
    SurvivalReader,
    MatchedReader,
    CensoredReader,
    TrialsReader,
    NoisyReader,
    PlainReader,
]
