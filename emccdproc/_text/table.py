"""One reader for every table in a text file: times, labels, non-linearity and lists of stars."""

from __future__ import annotations

import csv
import os
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
from astropy.table import QTable

from .._errors import InputError
from .decode import read_text
from .numbers import decimal_mark, is_number, parse_number

DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](?:\d\d?|[A-Za-z]{3})[-/.]\d{2,4}"
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d*)?)?"
_MOMENT = re.compile(rf"({DATE}|{CLOCK}|[A-Za-z]{{3,5}}-\d\d-\d{{4}})([-T ].*|Z)?")
_MISSING = re.compile(r"|-+|\?|#?n/?a|null|none", re.IGNORECASE)
_ERROR_CELL = re.compile(r"#(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?)")
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")
_TIME_UNITS = ("ns", "us", "\u00b5s", "ms", "s", "min", "h")
# The heading is searched for in this many lines from the top, and this many rows are examined to
# find the layout.
_LINES_EXAMINED = 200
#: The separators that stand for runs of blanks, and for none at all.
_BLANKS, _NONE = " ", "\0"


def plain_name(name: str) -> str:
    """Return a heading in lower case, without a unit in brackets, blanks or punctuation."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", name).lower())


@dataclass(frozen=True)
class TextTable:
    """The cells of a table as text. Every row has as many as there are names."""

    path: str
    #: Each column's heading, which is empty if it has none.
    names: list[str]
    rows: list[list[str]]
    #: The line of the file that each row is on, from 1.
    lines: list[int]
    separator: str = ","
    #: The table itself, with its units and time scales, if the file is in ECSV.
    ecsv: QTable | None = None

    def find(self, *names: str) -> int | None:
        """Return the column with the first of these names that any has, as `plain_name` sees it."""
        own = [plain_name(name) for name in self.names]
        for name in map(plain_name, names):
            if own.count(name) > 1:
                raise InputError(f"{self.path} has {own.count(name)} columns headed {name}.")
            if name in own:
                return own.index(name)
        return None

    def lacks(self, wanted: str) -> NoReturn:
        """Raise the error for a table that lacks a column."""
        found = ", ".join(filter(None, self.names))
        has = f"Its columns are {found}" if found else "Write the names on a line above the rows"
        raise InputError(f"{self.path} has no column headed {wanted}. {has}.")

    def unit(self, column: int) -> str:
        """Return the unit in brackets after a column's name, if there is one."""
        return match[1].strip() if (match := _UNIT.search(self.names[column])) else ""

    def text(self, column: int) -> list[str]:
        """Return a column's cells."""
        return [row[column] for row in self.rows]

    def numbers(self, column: int, *, optional: bool = False) -> np.ndarray:
        """Return a column's numbers. If they are ``optional``, a missing one is NaN."""
        values = np.full(len(self.rows), np.nan)
        for row, cell in enumerate(self.text(column)):
            try:
                values[row] = parse_number(cell, self._decimal)
            except ValueError:
                if not (optional and _MISSING.fullmatch(cell)):
                    self.refuse(row, column, "a number")
            if not (optional or np.isfinite(values[row])):
                self.refuse(row, column, "a finite number")
        return values

    def refuse(self, row: int, column: int, wanted: str) -> NoReturn:
        """Refuse a cell, by its line and column."""
        cell, name = self.rows[row][column], self.names[column] or f"column {column + 1}"
        found = repr(cell) if cell else "empty"
        raise InputError(
            f"{self.path}, line {self.lines[row]} (row {row + 1} of the data): {name} is {found}, "
            f"but must be {wanted}."
        )

    @cached_property
    def _decimal(self) -> str:
        cells = (cell for row in self.rows for cell in row)
        return decimal_mark(cells, "," if self.separator == ";" else ".", self.path)


class _Line(NamedTuple):
    number: int
    text: str
    is_comment: bool


def read_table(
    path: str | os.PathLike[str], is_name: Callable[[str], bool], *, one_column: bool = False
) -> TextTable:
    """Read a table with any separator, titles, comments and empty rows.

    Parameters
    ----------
    path
        The file.
    is_name
        Whether a heading is one that the caller knows. That tells the line of names from titles,
        also behind a ``#``.
    one_column
        Whether rows such as ``1,5`` are single numbers, unless a heading says otherwise.
    """
    text, path = read_text(path), os.fspath(path)
    if text.startswith("# %ECSV"):
        return _from_ecsv(text, path)
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        bare = line.lstrip(' "').startswith(("#", "%", "//")) and not _ERROR_CELL.match(line)
        line = line.lstrip(' "#%/') if bare else line
        if line.strip(' \t\xa0,;|"-=+\x1a') and not re.fullmatch(r'"?sep=.?"?', line):
            lines.append(_Line(number, line, bare))
    body = [line.text for line in lines if not line.is_comment]
    if not body or "\0" in text:
        raise InputError(f"{path} holds no table in text.")
    heading = _known_heading(lines[:_LINES_EXAMINED], is_name)
    after = lines if heading is None else lines[lines.index(heading) + 1 :]
    if not (data := [line for line in after if not line.is_comment]):
        raise InputError(f"{path} has a heading, but no rows.")
    separator = _separator(heading, [line.text for line in data], one_column=one_column)
    try:
        return _arranged(path, heading, after, separator, is_name)
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table: {error}.") from None


def _from_ecsv(text: str, path: str) -> TextTable:
    try:
        table = QTable.read(text, format="ascii.ecsv")
    except ValueError as error:
        raise InputError(f"{path} is not a table in ECSV: {error}") from None
    columns = [
        np.ma.array(getattr(column, "value", column)).tolist() for column in table.itercols()
    ]
    rows = [["" if v is None else str(v) for v in row] for row in zip(*columns, strict=True)]
    first = text.rstrip().count("\n") + 2 - len(rows)
    return TextTable(path, table.colnames, rows, [*range(first, first + len(rows))], ",", table)


def _split(text: str, separator: str) -> list[str]:
    """Return a line's cells, without the empty ones at its end."""
    if separator == _BLANKS:
        # A unit in brackets belongs to the name before it.
        cells = re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^()\[\]]*[)\]])?', text)
    elif separator == _NONE:
        cells = [text.rstrip(" \t,;")]
    elif '"' in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.split(separator)
    cells = [cell.strip(" \t\xa0\"'\ufeff") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(_MOMENT.fullmatch(cell))


def _known_heading(lines: list[_Line], is_name: Callable[[str], bool]) -> _Line | None:
    """Return the last line with a known name before the first row of values."""
    heading = None
    for line in lines:
        marks = [mark for mark in "\t;|," if mark in line.text][:1] or [_NONE, _BLANKS]
        readings = [_split(line.text, mark) for mark in marks]
        if any(map(is_name, readings[0])) or (
            any(map(is_name, readings[-1])) and not any(map(_is_value, readings[-1]))
        ):
            heading = line
        elif heading is not None and not line.is_comment and any(map(_is_value, readings[-1])):
            break
    return heading


def _separator(heading: _Line | None, rows: list[str], *, one_column: bool) -> str:
    """Return the separator between the cells of these rows."""
    rows = [re.sub(r'"[^"]*"', "x", row) for row in rows[-_LINES_EXAMINED:]]

    def usual(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, row)) for row in rows) > len(rows)

    for mark in ";|\t":
        if usual(re.escape(mark)):
            return mark
    if heading is not None and "," in heading.text and usual(","):
        return ","
    decimal_commas = usual(r"^\s*([-+\d,]*\d\s+)+[-+]?\d[\d,]*\s*$") or usual(rf"^[^,]*{CLOCK},?$")
    decimal_commas |= usual(r"^\s*[-+]?\d+,\d+\s*$") and (one_column or heading is not None)
    if usual(",") and not decimal_commas:
        return ","
    return _BLANKS if usual(r"\S\s+\S") else _NONE


def _arranged(
    path: str,
    heading: _Line | None,
    lines: list[_Line],
    separator: str,
    is_name: Callable[[str], bool],
) -> TextTable:
    """Return the table in the lines that follow a known heading, or in all of them."""
    split = [(line, _split(line.text, separator)) for line in lines]
    data = [(line.number, cells) for line, cells in split if not line.is_comment]
    kinds = Counter(tuple(map(_is_value, cells)) for _, cells in data[-_LINES_EXAMINED:][::-1])
    usual = kinds.most_common(1)[0][0]
    first = next(k for k, (_, cells) in enumerate(data) if _is_like(cells, usual))
    names = [] if heading is None else _split(heading.text, separator)
    if heading is not None and separator in (_BLANKS, _NONE):
        names = _space_separated_names(heading.text, data[first][1], is_name)
    if not names:
        above = [cells for line, cells in split if line.number < data[first][0]][-1:]
        fits = above and len(above[0]) == len(usual) and not any(map(_is_value, above[0]))
        names = above[0] if fits and any(usual) else []
    elif first and heading is not None:  # the line between is one of units, or a row at fault
        units = [cell.strip("()[]-") for cell in data[0][1]]
        if (
            first == 1
            and len(usual) > 1
            and all(re.fullmatch(r"[^\W\d]{0,8}", unit) for unit in units)
        ):
            names = _with_units(names, units)
        else:
            first = 0
    elif split[0][0].is_comment:  # a line of units may also stand behind a "#"
        units = [cell.strip("()[]-") for cell in split[0][1]]
        if len(units) == len(names) and any(unit in _TIME_UNITS for unit in units):
            names = _with_units(names, units)
    data = [(number, cells) for number, cells in data[first:] if cells != names]
    if separator == _BLANKS and len(names) < len(usual):
        data = [(number, _with_dates_joined(cells)) for number, cells in data]
    width = len(names) or Counter(len(cells) for _, cells in data).most_common(1)[0][0]
    for number, cells in data:
        # Between blanks, a cell that is missing would move the others into the wrong columns.
        if len(cells) > width or (separator == _BLANKS and len(cells) < width):
            raise InputError(
                f"{path}, line {number}, has {len(cells)} cells, but the table has {width} columns."
            )
        cells += [""] * (width - len(cells))
    names = names or [""] * width
    kept = [k for k in range(width) if names[k] or any(cells[k] for _, cells in data)]
    rows = [[cells[k] for k in kept] for _, cells in data]
    return TextTable(path, [names[k] for k in kept], rows, [n for n, _ in data], separator)


def _with_units(names: list[str], units: list[str]) -> list[str]:
    """Return the names, each followed by its unit in brackets if it has none yet."""
    units = units + [""] * len(names)
    return [
        f"{name} ({unit})" if unit and not _UNIT.search(name) else name
        for name, unit in zip(names, units, strict=False)
    ]


def _is_like(cells: list[str], usual: tuple[bool, ...]) -> bool:
    """Return whether a line is a row, given which cells of the usual row are numbers or dates."""
    if not any(usual):
        return True
    own = [cell for cell, is_value in zip(cells, usual, strict=False) if is_value]
    return any(map(_is_value, own)) and (_is_value(own[0]) or bool(_MISSING.fullmatch(own[0])))


def _space_separated_names(text: str, row: list[str], is_name: Callable[[str], bool]) -> list[str]:
    """Return the names in a heading that has no separator, or none if it is only a title."""
    names, joined = _split(text.replace(",", " "), _BLANKS), _with_dates_joined(row)
    if len(names) in (len(row), len(joined)):
        return names
    whole = _split(text, _NONE)
    if len(joined) == 1:
        return whole if is_name(whole[0]) else []
    return names


def _with_dates_joined(cells: list[str]) -> list[str]:
    """Return cells that were split at blanks, with each date and its time of day as one."""
    joined: list[str] = []
    for cell in cells:
        follows = joined and re.fullmatch(rf"({DATE})( {CLOCK})?", joined[-1])
        if follows and re.fullmatch(rf"{CLOCK}\S*|[AP]M|UTC?", cell):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined
