"""The one error that users are meant to see."""

from collections.abc import Iterable


class D4LError(ValueError):
    """Bad input or a refused request. The message is one line that names the cause and the remedy."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else all of them."""
    from difflib import get_close_matches

    names = sorted(known)
    nearest = get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    return f"did you mean '{nearest[0]}'?" if nearest else f"use one of: {', '.join(names)}"


def printable(text: str) -> str:
    """Text from a file or a peer, with control characters escaped so that it cannot drive a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
