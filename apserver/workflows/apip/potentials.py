"""The potential files and the elements that `pair_coeff` lines name."""

import re
from dataclasses import dataclass

from apserver.workflows.apip.script import Command
from apserver.workflows.apip.state import MISSING_TERM, CommandsInForce

_FUNCFL = ("eam/apip", "eam")
_EAM = ("eam/fs/apip", "eam/fs", "eam/alloy")
_ACE = ("pace/apip", "pace/precise/apip", "pace")
_NO_ENERGY = ("zero", "none", "lambda/zone/apip", "lambda/input/apip", "lambda/input/csp/apip")


@dataclass(frozen=True)
class Potentials:
    """The potential files of an input, and the elements of its types."""

    fast: list[tuple[str, Command]]  # each file's name, and where it is given
    precise: tuple[str, Command]
    types: list[str] | None


def find_potentials(state: CommandsInForce, fix: Command) -> Potentials:
    funcfl: dict[str, Command] = {}  # by type
    whole: dict[str, Command] = {}  # by model
    for command in state.coefficients:
        style = re.sub(r"/(opt|omp|kk|gpu|intel)$", "", command.word(3))
        if style == "pace/fast/apip":
            raise command.fail("the fast model is an ACE, but apserver needs an EAM for it.")
        if style in _FUNCFL + _EAM + _ACE:
            if not command.known().word(4):
                raise command.fail(f"pair_coeff names no file for {style}. Add it.")
            if style in _FUNCFL:
                funcfl[command.word(1)] = command
            else:
                whole["fast" if style in _EAM else "precise"] = command
            if not style.endswith("/apip"):
                state.left_out.append(
                    (command, f"{style} ignores λ in LAMMPS, but here it is mixed")
                )
        elif style not in _NO_ENERGY:
            state.left_out.append((command, MISSING_TERM))
    for model, styles in (("fast", "eam/fs/apip or eam/apip"), ("precise", "pace/apip")):
        if model not in whole and not (model == "fast" and funcfl):
            raise fix.fail(f"no pair_coeff gives the {model} model. Add one for {styles}.")
    if funcfl and "fast" in whole:
        raise whole["fast"].fail("funcfl files are given as well. Keep one kind of fast model.")
    fast = {each.word(4): each for each in funcfl.values() or [whole["fast"]]}
    precise = whole["precise"]
    return Potentials(list(fast.items()), (precise.word(4), precise), _types(state, whole))


def _types(state: CommandsInForce, whole: dict[str, Command]) -> list[str] | None:
    precise = whole["precise"]
    types = precise.words[5:]
    if "fast" in whole and (others := whole["fast"].words[5:]) != types:
        if len(others) != len(types) or any(
            a != b and "NULL" not in (a, b) for a, b in zip(others, types, strict=True)
        ):
            raise precise.fail(
                f"the types are {' '.join(types)} here, but {' '.join(others)} on line "
                f"{whole['fast'].line}. Both models must give each type the same element."
            )
        types = [b if a == "NULL" else a for a, b in zip(others, types, strict=True)]
    for command in whole.values():
        if "NULL" in command.words[5:]:
            state.left_out.append((command, "a model cannot skip a type (NULL)"))
    return types if types and "NULL" not in types else None
