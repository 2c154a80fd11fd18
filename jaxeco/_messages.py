"""Wording that errors and warnings share."""

import contextlib
import difflib
import unicodedata
from collections.abc import Iterable, Iterator


class JaxecoWarning(UserWarning):
    """Part of a result could not be computed; the message says why and what to change."""


@contextlib.contextmanager
def concerning(table: str, name: object) -> Iterator[None]:
    """Mark any mistake with the entry of the model that it is in, so that its line can be found."""
    try:
        yield
    except (ValueError, TypeError) as error:
        vars(error).setdefault("entry", (table, str(name)))
        raise


def entry_of(error: Exception) -> tuple[str, str]:
    """The table and the name with which a mistake is marked, or blanks."""
    return vars(error).get("entry", ("", ""))


def listed(names: Iterable[str], most: int = 20) -> str:
    """Names joined by commas, cut short when there are many."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more if names else "none"


def plain_letters(name: str) -> str:
    """`name` with one form of each letter that has two, as mu and the micro sign have."""
    if name.isascii():
        return name
    return "".join(
        unicodedata.normalize("NFKC", c) if unicodedata.category(c) in ("Ll", "Lu") else c
        for c in unicodedata.normalize("NFC", name)
    )


def as_declared(name: str, known: Iterable[str]) -> str:
    """The known name that has the same letters as `name`, or else `name`."""
    if name.isascii() or name in (known := list(known)):
        return name
    same = [other for other in known if plain_letters(other) == plain_letters(name)]
    return same[0] if len(same) == 1 else name


def _spelt_out(name: str) -> str:
    """Lower case, with Greek letters by name, so that `beta` is near to the letter itself."""
    words = (unicodedata.name(c, "").split() for c in name.casefold())
    return "".join(
        word[-1].lower().replace("lamda", "lambda") if word[:1] == ["GREEK"] else c
        for c, word in zip(name.casefold(), words, strict=True)
    )


def nearest(name: object, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known name that `name` may be a misspelling of."""
    folded = {_spelt_out(candidate): candidate for candidate in known}
    near = difflib.get_close_matches(_spelt_out(str(name)[:100]), folded, n=1, cutoff=cutoff)
    return folded[near[0]] if near else None


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that does not exist, with the nearest one that does."""
    known = list(known)
    hint = f" Did you mean {near!r}?" if (near := nearest(name, known)) else ""
    return f"Unknown {what} {name!r:.200}.{hint} Choose from: {listed(known)}."
