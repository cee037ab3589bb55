"""Arithmetic with LAMMPS's precedence, which is not Python's: -2^2 is 4, and 2^3^2 is 64."""

import math
import operator
import re
from collections.abc import Callable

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
