"""The order of numbered files."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

# How shells and ``sorted`` compare names: as they are; without case; and, in most locales,
# without case or punctuation.
_COLLATIONS: list[Callable[[str], str]] = [
    str,
    str.lower,
    lambda name: re.sub(r"[\W_]", "", name.lower()),
]
# Ways to tell which glob a name came from: by all but its numbers, or all but its last one.
_FAMILIES: list[Callable[[str], str]] = [
    lambda name: "",
    lambda name: re.sub(r"\d+", "#", name),
    lambda name: re.sub(r"\d+(\D*)$", r"#\1", os.path.splitext(name)[0]),
]


def natural_order(paths: Iterable[str]) -> list[str]:
    """Return paths sorted by the numbers in their names, so that 2 comes before 10."""

    def key(path: str) -> tuple[list[Any], str]:
        parts = re.split(r"(\d+)", path.lower())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], path

    return sorted(paths, key=key)


def unscrambled(paths: Sequence[str]) -> list[str]:
    """Return the paths, with any that were sorted as text (1, 10, 11, 2) put in natural order.

    They may be several globs one after another. Any other order is the user's own, and is kept.
    """
    for family in _FAMILIES:
        groups = [list(group) for _, group in itertools.groupby(paths, family)]
        apart = len({family(group[0]) for group in groups}) == len(groups)
        if apart and all(map(_is_sorted_as_text, groups)):
            return [path for group in groups for path in _by_number(group)]
    return list(paths)


def _is_sorted_as_text(paths: list[str]) -> bool:
    return any(paths == sorted(paths, key=collation) for collation in _COLLATIONS)


def _by_number(paths: list[str]) -> list[str]:
    """Return paths in natural order within each set of names that differ only in numbers."""
    families: dict[str, list[str]] = {}
    for path in paths:
        families.setdefault(_FAMILIES[1](path), []).append(path)
    ordered = {family: iter(natural_order(names)) for family, names in families.items()}
    return [next(ordered[_FAMILIES[1](path)]) for path in paths]
