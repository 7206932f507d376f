"""Numbers as they are written in different countries."""

from __future__ import annotations

import re
from collections.abc import Iterable

from .._errors import warn

_NUMBER = re.compile(r"[-+]?(\d[\d.,'\xa0\u202f]*|[.,]\d+)([ed][-+]?\d+)?|nan", re.IGNORECASE)
#: In a number of this form, such as 1,500, the mark may be a decimal or a thousands separator.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
#: In a number of this form, such as 1.500.000, the mark separates thousands. A date such as
#: 01.03.2024 also has two marks, but says nothing of the numbers beside it.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3}){2,}")
_SPACES = str.maketrans("\u2212", "-", "' \xa0\u202f")


def is_number(cell: str) -> bool:
    """Return whether a cell is a number in any spelling."""
    return bool(_NUMBER.fullmatch(cell.replace("\u2212", "-")))


def decimal_mark(cells: Iterable[str], usual: str, name: str) -> str:
    """Return the decimal mark of a file's numbers, or ``usual`` if they do not show it."""
    doubtful: dict[str, str] = {}
    has_plain_thousands = False
    for cell in filter(is_number, cells):
        has_plain_thousands |= cell.isdigit() and len(cell) > 3
        if marks := re.findall("[.,]", cell):
            if _EITHER.fullmatch(cell):
                doubtful.setdefault(marks[0], cell)
            elif marks.count(marks[-1]) == 1:
                return marks[-1]
            elif _GROUPED.fullmatch(cell):
                return ",.".replace(marks[-1], "")
    if len(doubtful) != 1:
        return usual
    mark, cell = doubtful.popitem()
    if mark != usual and not has_plain_thousands:
        warn(
            f"In {name}, {cell} is read as {float(cell.replace(',', '.')):g}. If the mark sets off "
            "thousands, save the numbers without it."
        )
    return mark


def parse_number(cell: str, decimal: str) -> float:
    """Return a cell's value, or raise `ValueError`."""
    thousands = ",.".replace(decimal, "")
    if re.fullmatch(r"[-+]?\d{1,3}( \d{3})+([.,]\d*)?", cell) or is_number(cell):
        cell = cell.translate(_SPACES).lower().replace("d", "e")
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{thousands}]\d{{3}})+([{decimal}]\d*)?", cell):
            cell = cell.replace(thousands, "")
        return float(cell.replace(",", "."))
    raise ValueError(cell)
