"""The commands of a LAMMPS input, with includes followed and variables replaced."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from apserver.errors import InputError
from apserver.formats.numerals import shown, to_number
from apserver.formats.text import read_text
from apserver.workflows.apip.variables import UnknownValueError, Variables
from apserver_clients.lammps.script import DEEPEST_INCLUDE, without_comment, words_of

MOST_COMMANDS = 100_000
LONGEST_COMMAND = 100_000  # characters


@dataclass(frozen=True)
class Command:
    """One command of a LAMMPS input."""

    words: list[str]
    path: Path
    line: int
    unknown: str = ""  # why its variables could not be replaced

    @property
    def name(self) -> str:
        return self.words[0]

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line}"

    def word(self, index: int) -> str:
        return self.words[index] if index < len(self.words) else ""

    def fail(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {problem}")

    def known(self) -> "Command":
        """Return a command that the configuration depends on, or say why it cannot be read."""
        if self.unknown:
            raise self.fail(f"{self.unknown}. Give it with --var NAME=VALUE, or write the value.")
        return self

    def number(self, index: int, name: str) -> float:
        if (value := to_number(self.word(index))) is None:
            raise self.fail(f"{name} is {shown(self.word(index))}. Give a number.")
        return value


def read_commands(path: Path, given: Mapping[str, str]) -> list[Command]:
    commands: list[Command] = []
    variables, count = Variables(given), 0

    def read(file: Path, depth: int) -> None:
        nonlocal count
        for line, text in _whole_lines(file):
            if (count := count + 1) > MOST_COMMANDS:
                raise InputError(f"{path} has more than {MOST_COMMANDS} commands. Shorten it.")
            if (command := _command(text, file, line, variables)) is None:
                continue
            if command.name == "variable":
                _define(command, variables)
            elif command.name == "include" and not command.unknown:
                if depth == DEEPEST_INCLUDE:
                    raise command.fail("includes are nested too deep. Does a file include itself?")
                # LAMMPS looks in its working folder, which is taken to be the input's.
                included = path.parent / os.path.expanduser(command.word(1))
                if os.path.isfile(included):
                    read(included, depth + 1)
                else:
                    commands.append(Command(command.words, file, line, f"there is no {included}"))
            else:
                if command.name == "if":
                    _forget_those_set_by(command, variables)
                commands.append(command)

    read(path, 0)
    return commands


def _whole_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield each command with its first line: & continues one, and so does a triple quote."""
    command, first = "", 0
    for number, line in enumerate([*read_text(path).split("\n"), ""], 1):
        command, first = (command + line).rstrip(), first or number
        if len(command) > LONGEST_COMMAND:
            raise InputError(
                f"{path}, line {first}: the command is over {LONGEST_COMMAND} characters long. "
                "Check its quotes, and that this is a LAMMPS input."
            )
        if command.endswith("&"):
            command = command[:-1]
        elif command.count('"""') % 2:
            command += "\n"
        else:
            if command:
                yield first, command
            command, first = "", 0


def _command(text: str, path: Path, line: int, variables: Variables) -> Command | None:
    text = without_comment(text)
    if not (written := words_of(text)):
        return None
    is_formula = written[0] == "variable" and written[2:3] == ["equal"]
    if is_formula and any(mark in text for mark in "\"'"):  # it is substituted when it is used
        return Command(written, path, line)
    try:
        words = words_of(variables.substitute(text))
    except UnknownValueError as error:
        return Command(written, path, line, str(error))
    return Command(words, path, line) if words else None


def _define(command: Command, variables: Variables) -> None:
    if command.unknown:
        variables.forget(command.word(1), command.unknown[:200])
    else:
        variables.define(command.word(1), command.word(2), command.words[3:])


def _forget_those_set_by(branch: Command, variables: Variables) -> None:
    for words in map(words_of, branch.words[3:]):
        if len(words) > 1 and words[0] == "variable":
            variables.forget(words[1], f"the `if` on line {branch.line} may set it")
