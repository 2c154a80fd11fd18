"""Wording that errors and warnings share."""

import difflib
from collections.abc import Iterable

__all__ = ["JaxecoWarning", "listed", "unknown"]


class JaxecoWarning(UserWarning):
    """Part of a result could not be computed; the message says why and what to change."""


def listed(names: Iterable[str], most: int = 20) -> str:
    """Names joined by commas, cut short when there are many."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more if names else "none"


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that does not exist, with the nearest one that does."""
    known = list(known)
    folded = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    return f"Unknown {what} {name!r}.{hint} Choose from: {listed(known)}."
