"""The kinds of outcome. Each holds its own definition, link, loss and metrics, so the other stages need not ask which.

A further kind, such as a time to an event, is a subclass of `OutcomeKind` that `kind_of` can return. It also needs a
reader in cells/outcome.py, and the few algorithms that test `has_classes` need their form for it.
"""

from ispec_tasks.stats.binary import Binary
from ispec_tasks.stats.continuous import Continuous
from ispec_tasks.stats.outcome import Outcome
from ispec_tasks.stats.outcome_kind import OutcomeKind

__all__ = ["BINARY", "CONTINUOUS", "Outcome", "OutcomeKind", "kind_of"]

BINARY, CONTINUOUS = Binary(), Continuous()


def kind_of(is_binary: bool) -> OutcomeKind:
    """From the flag that cohorts and stored files carry."""
    return BINARY if is_binary else CONTINUOUS
