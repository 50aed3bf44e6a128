"""The kinds of outcome. The first that serves a formula reads it."""

from meerr.outcomes.base import OutcomeReader
from meerr.outcomes.censored import CensoredReader
from meerr.outcomes.matched import MatchedReader
from meerr.outcomes.noisy import NoisyReader
from meerr.outcomes.plain import PlainReader
from meerr.outcomes.survival import SurvivalReader
from meerr.outcomes.trials import TrialsReader
from meerr.outcomes.weibull import WeibullReader

OUTCOMES: list[type[OutcomeReader]] = [
    WeibullReader,
    SurvivalReader,
    MatchedReader,
    CensoredReader,
    TrialsReader,
    NoisyReader,
    PlainReader,
]
