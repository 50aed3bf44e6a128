"""The kinds of outcome. The first that serves a formula reads it."""

from meerr.outcomes.base import OutcomeReader
from meerr.outcomes.noisy import NoisyReader
from meerr.outcomes.plain import PlainReader
from meerr.outcomes.survival import SurvivalReader
from meerr.outcomes.trials import TrialsReader

OUTCOMES: list[type[OutcomeReader]] = [
    SurvivalReader,
    TrialsReader,
    NoisyReader,
    PlainReader,
]
