"""Numbers as C, Fortran and people write them."""

import math
import re

# Fortran writes D for E, and drops the letter when the exponent has three digits.
_FORTRAN = re.compile(r"([-+]?(?:\d++\.?\d*+|\.\d++))(?:[dDqQ]([-+]?\d+)|(?<=\d)([-+]\d{3}))")
LARGEST_WHOLE = 2**53


def to_number(word: str) -> float | None:
    """Return None unless the word is a finite number."""
    word = word.replace("−", "-")  # the minus sign of typeset text
    try:
        value = float(word)
    except ValueError:
        match = _FORTRAN.fullmatch(word)
        if match is None or (match[3] and "." not in word):
            return None
        value = float(f"{match[1]}e{match[2] or match[3]}")
    return value if math.isfinite(value) else None


def to_whole(word: str) -> int | None:
    """Return None unless the word is a whole number, such as 3, 3.0 or 3e0."""
    value = to_number(word)
    if value is None or not value.is_integer() or abs(value) > LARGEST_WHOLE:
        return None
    return int(value)


def shown(word: str) -> str:
    """Quote a word that should have been a number, with the likely reason why it is none."""
    has_comma = re.fullmatch(r"[-+]?\d+,\d+([eEdD][-+]?\d+)?", word)
    return repr(word[:40]) + (" (write decimals with a point)" if has_comma else "")
