"""Numbers as people and spreadsheets write them in the cells of a table."""

import re
from collections.abc import Iterable

from lmisi.errors import InputError

TRUTHS = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "waar", "yes"), 1.0)
TRUTHS |= dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar", "no"), 0.0)
MISSING = ("nan", "na", "n/a", "null", "none", "inf", "infinity")
SPELLING = str.maketrans("−–Dd", "--ee")

STARTS_AS_NUMBER = re.compile(r"[-+−–(\[$€£'=\s]*[.,]?\d")
# 1,234 and 1.234: a thousand and more, or a little over one?
EITHER_WAY = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")


def _grammar(mark: str, groupers: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groupers}\s'’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
GROUPERS = {".": re.compile(r"[,\s'’]"), ",": re.compile(r"[.\s'’]")}


def is_label(cell: str) -> bool:
    """Whether a cell is a name, and neither a number nor a failed attempt at one."""
    word = cell.lower()
    if STARTS_AS_NUMBER.match(cell) or word in TRUTHS or word.lstrip("+-") in MISSING:
        return False
    return not cell.startswith("#") and any(letter.isalpha() for letter in cell)


def evident_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if "." in cell or "," in cell:
            readings = [mark for mark in GRAMMARS if number(cell, mark) is not None]
            if len(readings) == 1:
                return readings[0]
    return None


def assumed_mark(lines: Iterable[tuple[int, list[str]]], delimiter: str | None) -> str:
    """Return the mark that goes with the delimiter, unless a cell like 1,234 casts doubt."""
    usual = "," if delimiter == ";" else "."
    for line, cells in lines:
        for cell in cells:
            if usual not in cell and EITHER_WAY.fullmatch(cell):
                raise InputError(
                    f"line {line}: {cell!r} may have a decimal mark or a thousands separator; "
                    f"write {cell}0 or {cell[:-4] + cell[-3:]}"
                )
    return usual


def number(cell: str, mark: str) -> float | None:
    """Return the value of a cell, given the decimal mark, or None if it is no number."""
    text = cell.translate(SPELLING)
    if GRAMMARS[mark].fullmatch(text):
        return float(GROUPERS[mark].sub("", text).replace(",", "."))
    return TRUTHS.get(cell.lower())
