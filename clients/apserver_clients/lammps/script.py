"""Feed a LAMMPS input to the library one command at a time.

Only the caller of the library can give `fix external` its callback, and only once the fix exists.
So the commands that steer the reading of a file (jump, label, next, include, if) are followed
here, and all others go to LAMMPS unchanged.
"""

import io
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from apserver_clients.errors import ClientError
from apserver_clients.text import DAMAGED, open_decoded

_WORD = re.compile(r'''"""(.*?)"""|"([^"]*)"|'([^']*)'|(#.*)|([^\s#]+)''', re.DOTALL)
_BRANCH = "apserver_branch"
DEEPEST_INCLUDE = 16

Jump = tuple[str, str | None]  # file and label


def words_of(command: str) -> list[str]:
    """Split as LAMMPS does: quotes group, and # starts a comment outside them."""
    matches = (match for match in _WORD.finditer(command) if match[4] is None)
    return [next(group for group in match.groups() if group is not None) for match in matches]


def commands_in(path: Path) -> Iterator[str]:
    """Yield whole commands: & continues a line, and so does an open triple quote."""
    try:
        with open_decoded(path) as file:
            text = file.read()
    except (OSError, *DAMAGED) as error:
        reason = getattr(error, "strerror", None) or error
        raise ClientError(f"cannot read the LAMMPS input {path}: {reason}.") from None
    command = ""
    for line in text.splitlines():
        command = (command + line).rstrip(" \t")
        if command.endswith("&"):
            command = command[:-1]
        elif command.count('"""') % 2:
            command += "\n"
        else:
            yield command
            command = ""
    if command:
        yield command


class Script:
    """A LAMMPS input, which is run one command at a time."""

    def __init__(self, lammps: Any, execute: Callable[[str], None]) -> None:
        self._lammps, self._execute = lammps, execute
        self._skip_jump = False
        self._depth = 0

    def run(self, path: Path) -> None:
        self._depth += 1
        if self._depth > DEEPEST_INCLUDE:
            raise ClientError(
                f"includes are nested {self._depth} deep at {path}. Does it include itself?"
            )
        path, label = path.resolve(), None  # SELF stays the same file after `shell cd`
        while jump := self._run_from(path, label):
            path, label = path if jump[0] == "SELF" else Path(jump[0]).resolve(), jump[1]
        self._depth -= 1

    def _run_from(self, path: Path, label: str | None) -> Jump | None:
        for command in commands_in(path):
            if label is None:
                if jump := self._command(command):
                    return jump
            elif words_of(command)[:1] == ["label"] and self._words(command)[1:] == [label]:
                label = None
        if label is not None:
            raise ClientError(f"{path} has no label {label!r} to jump to.")
        return None

    def _words(self, command: str) -> list[str]:
        return words_of(self._lammps.expand(without_comment(command)))

    def _command(self, command: str) -> Jump | None:
        if not (written := words_of(command)):
            self._lammps.command(command)  # so that the log echoes comments
            return None
        steers = written[0] in ("jump", "include", "if", "next") or "$" in written[0]
        name, *arguments = (self._words(command) if steers else written) or [""]
        if name == "jump" and 1 <= len(arguments) <= 2:
            skipped, self._skip_jump = self._skip_jump, False
            return None if skipped else (arguments[0], arguments[1] if arguments[1:] else None)
        if name == "if" and arguments[1:2] == ["then"]:
            return next(filter(None, map(self._command, self._chosen_branch(arguments))), None)
        if name == "include" and len(arguments) == 1:
            self.run(Path(self._lammps.expand(arguments[0])))
        else:
            self._execute(command)
        if name == "next":  # a variable that has run out is deleted, and the next jump skipped
            self._skip_jump = not all(self._lammps.has_id("variable", each) for each in arguments)
        return None

    def _chosen_branch(self, arguments: list[str]) -> list[str]:
        """Have LAMMPS test the conditions of an `if`, and return the commands that it picks."""
        branches = [[arguments[0]]]
        for word in arguments[2:]:
            if word in ("elif", "else"):
                branches.append([] if word == "elif" else ["1"])
            else:
                branches[-1].append(word)
        for condition, *commands in filter(None, branches):
            yes, no = (f'"variable {_BRANCH} string {answer}"' for answer in ("yes", "no"))
            self._lammps.command(f'if """{condition} """ then {yes} else {no}')
            if self._lammps.expand(f"${{{_BRANCH}}}") == "yes":
                return commands
        return []


def names_pair_style(words: list[str]) -> bool:
    return words[:1] == ["pair_style"] and "apserver" in words


def needs_no_help(path: Path) -> bool:
    """Say if LAMMPS can read an input itself: it has the pair style, and no `fix apserver`.

    Files that are named through variables are not seen. If one has the fix, LAMMPS refuses it.
    """
    files, has_pair_style = [path], False
    for file in files:
        if not _is_plain(file):
            return False
        for words in map(words_of, commands_in(file)):
            if any("pf/callback" in word for word in words):
                return False
            has_pair_style |= names_pair_style(words)
            if words[:1] in (["include"], ["jump"]) and words[1:]:
                named = Path(words[1])
                files += [named] if named not in files and os.path.isfile(named) else []
    return has_pair_style


def _is_plain(path: Path) -> bool:
    """LAMMPS reads neither compressed files nor UTF-16, and a pipe can be read only once."""
    try:
        if not path.is_file():
            return False
        with open_decoded(path) as file:
            return file.encoding == "utf-8" and isinstance(file.buffer, io.BufferedReader)
    except (OSError, *DAMAGED):
        return False


def without_comment(command: str) -> str:
    comments = (match.start() for match in _WORD.finditer(command) if match[4] is not None)
    return command[: next(comments, len(command))]
