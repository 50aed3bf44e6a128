"""What is supported: a method fits a model whose parts offer all that it needs."""

from collections.abc import Iterable

from meerr.core.offers import OF_OUTCOME, Offer
from meerr.core.problem import Problem


def unmet(problem: Problem, needs: Iterable[Offer]) -> str | None:
    """Name the first need that the outcome or a measurement does not meet."""
    for need in needs:
        if need in OF_OUTCOME:
            if need not in problem.outcome.offers:
                return f"needs {need.value}, and this is {problem.outcome.description}"
            continue
        for variable in problem.measurement.variables:
            own = {Offer.TRUTH} if variable.readings.validated.any() else set()
            if need not in variable.offers | own:
                fact = f"{variable.name} has {variable.description}"
                return f"needs {need.value}, and {fact}"
    return None
