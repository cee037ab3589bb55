"""Pass an input's commands to LAMMPS, and do what the fix or the pair style needs around them."""

import glob
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from apserver_clients.errors import ClientError
from apserver_clients.lammps import limits
from apserver_clients.lammps.coupling import FIX, FIX_LINE, LAMBDA_FIX, Coupling
from apserver_clients.lammps.ranks import LammpsRanks
from apserver_clients.lammps.script import names_pair_style, without_comment, words_of

# Fixes with a vector that can hold λ. The second would overwrite it in a run.
STORE, UNSAVED_STORE = "store/state 0 fx", "ave/atom 1 1 1 fx"
RESTART_SETTINGS = 1 << 16  # bytes
_EXPANDED = ("fix", "compute", "pair_style", "run_style", "reset_atoms")


class Commands:
    """The way from an input's commands to LAMMPS."""

    def __init__(
        self, lammps: Any, ranks: LammpsRanks, coupling: Coupling, load_plugin: Callable[[], None]
    ) -> None:
        self._lammps, self._ranks, self._coupling = lammps, ranks, coupling
        self._load_plugin = load_plugin
        self.has_used_pair_style = False
        self.wants_lambda = False
        self._said: set[str] = set()
        self._forget()

    def execute(self, command: str) -> None:
        words = words_of(command)
        if words[0] in _EXPANDED or "$" in words[0]:
            words = words_of(self._lammps.expand(without_comment(command))) or [""]
        self.wants_lambda |= LAMBDA_FIX in command
        self._coupling.in_run = False
        self._prepare(words)
        atoms = self._lammps.get_natoms()
        if words[0] == "read_restart":
            self._read_restart(command)
        elif not self._has_fix:
            self._lammps.command(command)
        elif words[0] == "replicate":
            self._replicate(command)
        elif words[0] == "write_restart" and self._coupling.keeps_lambda:
            # In a restart file, stored values would make LAMMPS refuse change_box and others.
            self._coupling.store_lambda(UNSAVED_STORE)
            self._lammps.command(command)
            self._coupling.store_lambda(STORE)
        elif words[:2] == ["reset_atoms", "id"]:
            self._coupling.renumber(command)
        else:
            self._lammps.command(command)
        if words[0] == "delete_atoms" and self._lammps.get_natoms() != atoms:
            self._coupling.forget_atoms()  # they are renumbered, even if as many are added again
        self._note(words, command)

    @property
    def _has_fix(self) -> bool:
        return bool(self._lammps.has_id("fix", FIX))

    @property
    def _pair_style(self) -> str:
        return str(self._lammps.extract_global("pair_style") or "none")

    def _forget(self) -> None:
        self._definitions: dict[tuple[str, str], list[str]] = {}  # words from the style on
        self._doubted: list[list[str]] = []
        self._modifications: list[str] = []
        self._is_respa = self._has_our_pair_style = False

    def _prepare(self, words: list[str]) -> None:
        if names_pair_style(words) or "apserver/lambda" in words:
            self._load_plugin()
        if words[:2] == ["fix", FIX] and words != FIX_LINE.split():
            raise ClientError(f"the input has {' '.join(words)!r}. Write it as: {FIX_LINE}")
        if words[:2] == ["fix", FIX] and self._ranks.has_partitions:
            raise ClientError(f"-partition is not supported with fix apserver. {limits.REMEDY}")
        if self._has_fix:
            if refusal := limits.refusal_of_command(words[0]):
                raise ClientError(refusal)
            if self.wants_lambda and not self._coupling.keeps_lambda:
                self._coupling.store_lambda(STORE)
        if words[0] in ("run", "minimize", "rerun"):
            self._check_before_run()
        if words[0] == "minimize" and self._has_fix and self._has_compute("pe/atom"):
            # fix external learns only in a run that energies are wanted of each atom.
            self._lammps.command("run 0 post no")

    def _note(self, words: list[str], command: str) -> None:
        if words[0] in ("read_restart", "clear"):
            self._forget()
            self._coupling.forget_atoms()
            self._coupling.is_restart = words[0] == "read_restart"
        elif words[0] in ("fix", "compute"):
            self._definitions[words[0], words[1]] = words[3:]
        elif words[0] == "run_style":
            self._is_respa = words[1].startswith("respa")
        elif words[0] == "pair_style":
            self._has_our_pair_style = names_pair_style(words)
            self.has_used_pair_style |= self._has_our_pair_style
        elif words[:2] == ["fix_modify", FIX]:
            self._modifications.append(command)
        if words[:2] == ["fix", FIX]:
            self._modifications = []
            self._coupling.attach()
        if words[0] in ("clear", "unfix"):
            self._coupling.keeps_lambda = self._lammps.has_id("fix", LAMBDA_FIX)
        if limits.doubt_about(words, has_ghosts=False) and words not in self._doubted:
            self._doubted.append(words)
        if self._has_fix:
            self._warn_of_doubts()

    def _read_restart(self, command: str) -> None:
        """Only a file that names the pair style needs a compiler."""
        names = words_of(self._lammps.expand(without_comment(command)))[1:2]
        if any(map(_holds_pair_style, names)):
            self._load_plugin()
        self._lammps.command(command)

    def _replicate(self, command: str) -> None:
        """LAMMPS refuses it beside any fix that stores something for each atom."""
        if self._coupling.keeps_lambda:
            self._lammps.command(f"unfix {LAMBDA_FIX}")
            self._coupling.keeps_lambda = False
        for each in (f"unfix {FIX}", command, FIX_LINE, *self._modifications):
            self._lammps.command(each)
        self._coupling.attach()

    def _defined(self, kind: str) -> dict[str, list[str]]:
        """Return the fixes or computes that are still there, in LAMMPS's order."""
        names = self._lammps.available_ids(kind)
        return {name: self._definitions.get((kind, name), [""]) for name in names}

    def _has_compute(self, style: str) -> bool:
        return any(words[0] == style for words in self._defined("compute").values())

    def _check_before_run(self) -> None:
        has_forces = self._pair_style not in ("none", "zero")
        if not self._has_fix:
            if not has_forces and not self.has_used_pair_style:
                raise ClientError(
                    "this run would have no forces. Before it, add pair_style apserver and its "
                    f"pair_coeff, or: {FIX_LINE}"
                )
            return
        if (units := self._lammps.extract_global("units")) != "metal":
            raise ClientError(
                f"the input has units {units}, but the forces are in eV/Å. Use units metal."
            )
        if self._has_our_pair_style:
            raise ClientError(
                "the input has both pair_style apserver and fix apserver, which would double the "
                "forces. Remove the fix."
            )
        if self._is_respa:
            raise ClientError(f"run_style respa would leave out fix apserver. {limits.REMEDY}")
        for kind in ("fix", "compute"):
            is_earlier = True
            for name, words in self._defined(kind).items():
                is_earlier &= name != FIX
                if refusal := limits.refusal_of_definition(kind, words, is_earlier):
                    raise ClientError(refusal)
        if has_forces:
            self._coupling.say(
                f"warning: pair_style {self._pair_style} adds to the server's forces. "
                "Remove it unless that is meant."
            )
        self._coupling.wants_virials = self._has_compute("stress/atom")

    def _warn_of_doubts(self) -> None:
        for words in self._doubted:
            doubt = limits.doubt_about(words, has_ghosts=self._pair_style != "none")
            if doubt and doubt not in self._said:
                self._said.add(doubt)
                self._coupling.say(f"warning: {doubt}")
        self._doubted.clear()


def _holds_pair_style(restart: str) -> bool:
    """Look for its name among the settings with which a restart file starts."""
    for path in glob.glob(restart.replace("%", "base")):
        with suppress(OSError), open(path, "rb") as file:
            if b"apserver\0" in file.read(RESTART_SETTINGS):
                return True
    return False
