"""LAMMPS's variables and formulas, as far as they can be known without running it.

Its precedence is not Python's: -2^2 is 4, and 2^3^2 is 64.
"""

import math
import operator
import os
import re
from collections.abc import Callable, Mapping

_TOKEN = re.compile(r"(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d+)?|\w+|\S")
_LEVELS: list[dict[str, Callable[[float, float], float]]] = [  # from the loosest
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": operator.truediv, "%": math.fmod},
    {"^": math.pow},
]
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "sin", "cos", "tan", "floor", "ceil")},
    "ln": math.log,
    "log": math.log10,
    "abs": abs,
    "round": lambda x: math.copysign(math.floor(abs(x) + 0.5), x),
}
LONGEST_VALUE = 10_000  # characters
MOST_LOOKUPS = 200  # for one command, since formulas can refer to each other
_REFERENCE = re.compile(r"\$(?:\{(\w+)}|(\w)|(\())")
_FIRST_VALUE_HOLDS = ("index", "world", "universe", "loop", "uloop")
_FORMULAS = ("equal", "internal")


def evaluate(formula: str, variable: Callable[[str], float]) -> float:
    """Raise ValueError or ArithmeticError for anything but arithmetic with a finite result."""
    tokens = ["", *reversed(_TOKEN.findall(formula))]  # the next is the last

    def operation(level: int) -> float:
        if level == len(_LEVELS):
            return operand()
        value = operation(level + 1)
        while tokens[-1] in _LEVELS[level]:
            value = _LEVELS[level][tokens.pop()](value, operation(level + 1))
        return value

    def operand() -> float:
        if not tokens[-1]:
            raise ValueError(formula)
        if (token := tokens.pop()) == "-":
            return -operand()
        if token in _FUNCTIONS and tokens[-1] == "(":
            return float(_FUNCTIONS[token](operand()))
        if token == "(":
            value = operation(0)
            if tokens.pop() != ")":
                raise ValueError(formula)
            return value
        if token.startswith("v_"):
            return variable(token[2:])
        return math.pi if token == "PI" else float(token)

    value = operation(0)
    if tokens != [""] or not math.isfinite(value):
        raise ValueError(formula)
    return value


class UnknownValueError(Exception):
    """The reason why a value cannot be known."""


class Variables:
    """The variables of a LAMMPS input."""

    def __init__(self, given: Mapping[str, str]) -> None:
        self._known = {name: ("index", value) for name, value in given.items()}
        self._lookups = 0

    def define(self, name: str, style: str, values: list[str]) -> None:
        if style == "delete":
            self._known.pop(name, None)
        elif self._known.get(name, ("",))[0] != "index":
            if style in ("loop", "uloop"):
                values = values[:1] if values[1:] and values[1] != "pad" else ["1"]
            elif style == "getenv" and values:
                style, values = "string", [os.environ.get(values[0], "")]
            self._known[name] = (
                "index" if style in _FIRST_VALUE_HOLDS else style,
                "".join(values[:1]),
            )

    def forget(self, name: str, reason: str) -> None:
        if self._known.get(name, ("",))[0] != "index":
            self._known[name] = "unknown", reason

    def substitute(self, text: str) -> str:
        """Replace $x, ${name} and $(formula)."""
        self._lookups = 0
        done = ""
        while match := _REFERENCE.search(text):
            done, text = done + text[: match.start()], text[match.end() :]
            if match[3]:
                inner, text = _until_closed(text)
                formula, _, form = inner.partition(":")
                done += _formatted(self._evaluate(formula), form or "%.20g")
            else:
                done += self._text_of(match[1] or match[2])
            if len(done) > LONGEST_VALUE:
                raise UnknownValueError(f"its variables expand past {LONGEST_VALUE} characters")
        return done + text

    def _look_up(self, name: str) -> tuple[str, str]:
        self._lookups += 1
        if self._lookups > MOST_LOOKUPS:
            raise UnknownValueError(f"the variable {name} refers to itself, or to too many others")
        if name not in self._known:
            raise UnknownValueError(f"the variable {name} is not defined")
        style, value = self._known[name]
        if style == "unknown":
            raise UnknownValueError(f"the variable {name} is not known, as {value}")
        if style not in ("index", "string", *_FORMULAS):
            raise UnknownValueError(f"the variable {name} is of style {style}")
        return style, value

    def _text_of(self, name: str) -> str:
        style, value = self._look_up(name)
        return f"{self._evaluate(value):.15g}" if style in _FORMULAS else value

    def _number_of(self, name: str) -> float:
        style, value = self._look_up(name)
        return self._evaluate(value) if style in _FORMULAS else float(value)

    def _evaluate(self, formula: str) -> float:
        # A $ is left only in a quoted formula, which LAMMPS substitutes when it evaluates.
        plain = re.sub(r"\$\{(\w+)}|\$(\w)", lambda match: f"v_{match[1] or match[2]}", formula)
        try:
            return evaluate(plain, self._number_of)
        except (ValueError, ArithmeticError, RecursionError):
            raise UnknownValueError(f"{formula[:60]!r} is not simple arithmetic") from None


def _until_closed(text: str) -> tuple[str, str]:
    depth = 1
    for place, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if depth == 0:
            return text[:place], text[place + 1 :]
    raise UnknownValueError("a $( is not closed")


def _formatted(value: float, form: str) -> str:
    if not re.fullmatch(r"%\d{0,2}(\.\d{0,2})?[eEfgG]", form):
        raise UnknownValueError(f"{form[:20]!r} is not a format for a number")
    return form % value
