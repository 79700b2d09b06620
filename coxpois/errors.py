"""The exceptions and the warning that coxpois raises."""

import difflib
from collections.abc import Iterable


class CoxpoisError(Exception):
    """The root of every error that coxpois raises on purpose."""


class InputError(CoxpoisError, ValueError):
    """Data or options that cannot be used. The message names the cause and the cure."""


class WriteError(InputError):
    """A full disk, or a folder that cannot be written. The data and the model are not at fault."""


class BudgetError(InputError):
    """--memory is too little. The message says how much would do."""


class FitWarning(UserWarning):
    """Something about a result that its reader should know."""


def did_you_mean(name: str, choices: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest choice; empty when none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean '{folded[near[0]]}'?" if near else ""
