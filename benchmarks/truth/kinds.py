"""What every entry of the generator has: the methods and the company that suit it."""

from dataclasses import dataclass

SEMIPARAMETRIC = frozenset({"semiparametric"})
MOMENTS = frozenset({"moments"})
TWO_PHASE = frozenset({"two_phase"})
CALIBRATION = frozenset({"regression_calibration"})
APPROXIMATE = CALIBRATION | {"simex"}
CONSISTENT = SEMIPARAMETRIC | MOMENTS | TWO_PHASE
CORRECTIONS = CONSISTENT | APPROXIMATE


@dataclass(frozen=True, kw_only=True)
class Kind:
    """One choice on one axis of a model. Tags are words, separated by spaces.

    Attributes
    ----------
    methods : frozenset of str
        The corrections that the manual offers for it.
    misleads : frozenset of str
        Those whose assumptions it breaks. The default must still be right.
    tags : str
        What it tells the model's other kinds, and the properties.
    needs, bars : str
        Tags that some other kind must have, and that none may have.
    weight : float
        How often it is drawn, against the others of its table.
    """

    methods: frozenset[str] = CORRECTIONS
    misleads: frozenset[str] = frozenset()
    tags: str = ""
    needs: str = ""
    bars: str = ""
    weight: float = 1.0

    def suits(self, others: set[str]) -> bool:
        """Whether it goes with kinds that have these tags."""
        return set(self.needs.split()) <= others and others.isdisjoint(
            self.bars.split()
        )
