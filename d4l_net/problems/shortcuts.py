"""A shortcut is right only for the function that it was written for, so a subclass must not inherit it blindly."""

from collections.abc import Collection
from inspect import getattr_static


def drop_stale_shortcuts(
    kind: type, base: type, defining: Collection[str], shortcuts: Collection[str]
) -> None:
    """If `kind` changes one of the `defining` methods, each shortcut from further up gives way to that of `base`."""

    def depth(name: str) -> int:
        return next((n for n, owner in enumerate(kind.__mro__) if name in vars(owner)), len(kind.__mro__))

    changed_at = min(map(depth, defining))
    for name in shortcuts:
        if depth(name) > changed_at:
            setattr(kind, name, getattr_static(base, name))
