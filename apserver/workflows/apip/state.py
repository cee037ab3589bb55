"""The commands that are in force when an input first runs with the APIP fix."""

from dataclasses import dataclass, field
from pathlib import Path

from apserver.errors import InputError
from apserver.workflows.apip.script import Command

FIX = "lambda/la/csp/apip"
MISSING_TERM = "THIS ENERGY TERM IS MISSING; add it with [[extra]] (docs/lammps.md)"
_ENERGY_TERMS = [f"{term}_style" for term in ("bond", "angle", "dihedral", "improper", "kspace")]
_RUNS = ("run", "minimize", "rerun")
_MAKES_ATOMS = ("read_data", "read_restart", "create_atoms")
_CHANGES_ATOMS = ("replicate", "delete_atoms", "displace_atoms", "change_box", "read_dump")
_SELECTS = ("lattice", "region", "group")
_STEERS = ("if", "jump", "next", "include")


@dataclass
class CommandsInForce:
    """The commands that hold when an input first runs."""

    fix: Command | None = None
    settings: dict[str, Command] = field(default_factory=dict)  # units, boundary, ...
    coefficients: list[Command] = field(default_factory=list)
    atoms: list[Command] = field(default_factory=list)  # those that make or change the structure
    selections: list[Command] = field(default_factory=list)
    left_out: list[tuple[Command, str]] = field(default_factory=list)  # with the reason
    others: list[str] = field(default_factory=list)  # names of the remaining commands


def state_at_first_run(commands: list[Command], path: Path) -> CommandsInForce:
    state, has_run = CommandsInForce(), False
    for command in commands:
        if has_run:
            _note_later(state, command)
        elif command.name == "clear":
            state = CommandsInForce(left_out=state.left_out, others=state.others)
        else:
            _apply(state, command)
            has_run = command.name in _RUNS and state.fix is not None
    if state.fix is None:
        raise _no_fix(commands, path)
    return state


def _apply(state: CommandsInForce, command: Command) -> None:
    name = command.name
    if name == "fix" and command.word(3) == FIX:
        state.fix = command
    elif name == "unfix" and state.fix and command.word(1) == state.fix.word(1):
        state.fix = None
    elif name in ("units", "boundary", "atom_style", "pair_style"):
        state.settings[name] = command
        if name == "pair_style":
            state.coefficients = []
    elif name == "pair_coeff":
        state.coefficients.append(command)
    elif name in _MAKES_ATOMS + _CHANGES_ATOMS or _sets_atoms(command):
        state.atoms.append(command)
    elif name in _SELECTS:
        state.selections.append(command)
    else:
        _note(state, command)


def _sets_atoms(command: Command) -> bool:
    changes = (
        word for word in command.words[3:] if word in ("x", "y", "z") or word.startswith("type")
    )
    return command.name == "set" and any(changes)


def _note_later(state: CommandsInForce, command: Command) -> None:
    if command.name.startswith("pair_") or (command.name == "fix" and command.word(3) == FIX):
        state.left_out.append((command, "it comes after the first run, whose settings are used"))
    else:
        _note(state, command)


def _note(state: CommandsInForce, command: Command) -> None:
    if command.name in _STEERS:
        reason = command.unknown if command.name == "include" else "it is not followed"
        state.left_out.append((command, reason))
    elif command.name in _ENERGY_TERMS and command.word(1) not in ("none", "zero"):
        state.left_out.append((command, MISSING_TERM))
    elif command.name == "fix":
        state.left_out.append((command, "other fixes belong to the integrator"))
    elif command.name not in state.others:
        state.others.append(command.name)


def _no_fix(commands: list[Command], path: Path) -> InputError:
    for command in commands:
        if command.name == "fix" and command.word(3) == "lambda/apip":
            return command.fail(
                "fix lambda/apip is not conservative, and its thresholds do not apply to an "
                f"averaged descriptor. Use fix {FIX}, or find thresholds with `apserver calibrate`."
            )
        if command.name == "include":
            return command.fail(
                f"{command.unknown}, and no fix {FIX} is in sight. Supply the file."
            )
        if command.name == "if" and any(FIX in word for word in command.words):
            return command.fail(f"fix {FIX} is inside an `if`. Move it to a line of its own.")
    return InputError(f"{path} has no fix {FIX} in force. Give the input of an APIP run.")
