"""Write the configuration, and report what it leaves out."""

import json
import os
import tempfile
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apserver.errors import InputError
from apserver.formats.numerals import to_whole
from apserver.formats.text import find_potential
from apserver.setup.config import FORMAT_VERSION, read_config
from apserver.workflows.apip.atoms import as_extxyz, find_atoms, outside_group
from apserver.workflows.apip.potentials import find_potentials
from apserver.workflows.apip.script import Command, read_commands
from apserver.workflows.apip.state import CommandsInForce, state_at_first_run

_NUMBERS = {"d_lo": "thr_lo", "d_hi": "thr_hi", "r_lo": "cut_lo", "r_hi": "cut_hi"}
_DIFFERENCES = {
    ("csp_mode", "dynamic"): "pairs are always fixed here, so that energy is conserved",
    ("forces", "no"): "the force from ∇λ is always included here",
    ("csp_cut", None): "neighbours are searched for as far as needed",
    ("store_peratom", None): "`apserver eval` and --snapshots write λ and d",
}
_DEFAULTS = (("csp_mode", "static"), ("forces", "yes"))


def convert(script: Path, output: Path, variables: Mapping[str, str]) -> list[str]:
    """Write `output`, and perhaps a structure beside it. Return the lines of a report."""
    state = state_at_first_run(read_commands(script, variables), script)
    assert state.fix is not None
    fix = state.fix
    _check_units(state)
    switching, outside = read_fix(fix, state)
    potentials = find_potentials(state, fix)
    atoms = find_atoms(state, fix, script.parent, potentials.types)
    fixed = outside_group(state, fix, atoms, outside)

    files, structure = {}, atoms.path
    if atoms.needs_copy and atoms.data is not None:
        structure = output.with_name(f"{output.stem}-structure.extxyz")
        files[structure] = as_extxyz(atoms.data, atoms.periodic)
    fast = [_potential(*each, script, output, state) for each in potentials.fast]
    top = {"version": FORMAT_VERSION, "structure": _seen_from(output, structure)}
    tables: dict[str, dict[str, Any]] = {
        "": top | ({"types": potentials.types} if potentials.types else {}),
        "[fast]": {"file": fast if fast[1:] else fast[0], "energy_offset": 0.0},
        "[precise]": {"file": _potential(*potentials.precise, script, output, state)},
        "[switching]": switching,
    }
    if fixed:
        tables["[[switching.fixed]]"] = {"value": outside, "indices": fixed}
    left_out = _left_out(state)
    heading = "".join(f"# {line}\n" for line in [_one_line(f"From {script.name}."), *left_out])
    files[output] = heading + "".join(_table(name, keys) for name, keys in tables.items())
    _check(files[output], fix)
    _write_new(files)
    return [*(f"wrote {path}" for path in files), *left_out]


def _check_units(state: CommandsInForce) -> None:
    units = state.settings.get("units")
    if units and units.known().word(1) != "metal":
        if units.word(1) != "real":
            raise units.fail(f"the units are {units.word(1)}, but lengths must be in Å. Use metal.")
        state.left_out.append((units, "energies are in eV here"))


def _potential(
    name: str, command: Command, script: Path, output: Path, state: CommandsInForce
) -> str:
    """Return the name that finds the same file from the configuration's folder."""
    beside = script.parent / os.path.expanduser(name)
    if os.path.isfile(beside):
        return _seen_from(output, beside)
    try:  # LAMMPS, too, then tries the name without its folder
        find_potential(os.path.basename(name), output, "")
    except InputError:
        state.left_out.append((command, f"there is no file {name}; fetch it, or correct its name"))
        return _seen_from(output, beside) if os.sep in name and "\0" not in name else name
    return os.path.basename(name)


def _seen_from(output: Path, path: Path) -> str:
    if "\0" in str(path):
        raise InputError(f"the name {str(path)!r} holds a NUL. Check the input's encoding.")
    whole = os.path.join(os.path.realpath(path.parent), path.name)
    relative = os.path.relpath(whole, os.path.realpath(output.parent))
    if relative.startswith("~"):
        return f"./{relative}"
    return min(relative, whole, key=len)


def _left_out(state: CommandsInForce) -> list[str]:
    lines = [
        f"  {command.path.name}, line {command.line}: `{' '.join(command.words)[:60]}`: {reason}."
        for command, reason in sorted(state.left_out, key=lambda pair: (pair[0].path, pair[0].line))
    ]
    if state.others:
        lines.append(f"  Other commands, which set up the run: {', '.join(state.others)}.")
    return ["Not carried over:", *map(_one_line, lines)] if lines else []


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _table(name: str, keys: dict[str, Any]) -> str:
    return f"\n{name}\n".replace("\n\n", "\n") + "".join(
        f"{key} = {_value(value)}\n" for key, value in keys.items()
    )


def _value(value: Any) -> str:
    """JSON's strings, numbers and lists are TOML's too, but for one control character."""
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, list) and isinstance(value[0], int) and len(text) > 80:
        lines = textwrap.wrap(text[1:-1], 100, initial_indent="  ", subsequent_indent="  ")
        return "\n".join(["[", *lines, "]"])
    return text


def _check(text: str, fix: Command) -> None:
    """Read it as the server will."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "trial.toml").write_text(text, "utf-8", "replace")
        try:
            read_config(path)
        except InputError as error:
            raise fix.fail(str(error).removeprefix(f"{path}: ")) from None


def _write_new(files: dict[Path, str]) -> None:
    for path in files:
        if os.path.lexists(path):
            raise InputError(f"{path} exists already. Remove it, or choose another name with -o.")
    written = []
    try:
        for path, text in files.items():
            with path.open("x", encoding="utf-8", errors="replace") as file:
                written.append(path)
                file.write(text)
    except OSError as error:
        for partial in written:
            partial.unlink()
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another -o.") from None


def read_fix(fix: Command, state: CommandsInForce) -> tuple[dict[str, Any], float]:
    """Return the keys of [switching], and the λ of atoms outside the fix's group."""
    if len(fix.known().words) < 9 or len(fix.words) % 2 == 0:
        raise fix.fail(
            "the fix needs thr_lo, thr_hi, cut_lo, cut_hi and the lattice, and then keywords with "
            "one value each."
        )
    keys: dict[str, Any] = {"lattice": to_whole(fix.word(8)) or fix.word(8)}
    keys |= {key: fix.number(4 + k, name) for k, (key, name) in enumerate(_NUMBERS.items())}
    outside = 1.0
    for place in range(9, len(fix.words), 2):
        keyword, value = fix.words[place : place + 2]
        if keyword == "lambda_non_group":
            named = {"fast": 1.0, "precise": 0.0}
            outside = named[value] if value in named else fix.number(place + 1, keyword)
        elif (keyword, value) not in _DEFAULTS:
            reason = _DIFFERENCES.get((keyword, value)) or _DIFFERENCES.get((keyword, None))
            option = Command([keyword, value], fix.path, fix.line)
            state.left_out.append((option, reason or "this keyword of the fix is not known"))
    return keys, outside
