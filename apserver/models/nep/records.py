"""The named lines and the numbers of a nep.txt, in either of its layouts."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols

from apserver.errors import InputError
from apserver.runtime.arrays import Floats

FIRST_LINE = re.compile(r"\A\s*(q?nep(\d?)((?:_[a-z]+\d?)*))[ \t]+(\d+)((?:[ \t]+[A-Za-z]\w*)*)")
FIELDS = {"format_version", "model", "energy_reference", "zbl"}
FIELDS |= {"cutoff", "n_max", "basis_size", "l_max", "ann"}
BLOCKS = "parameters", "q_scaler", "zbl_parameters"
NOT_LOCAL = {
    "charge": "has charges, whose energy is long-ranged",
    "qnep": "has charges, whose energy is long-ranged",
    "vdw": "has long-range dispersion",
    "spin": "depends on spins",
    "dipole": "predicts dipoles, and no energy",
    "polarizability": "predicts polarizabilities, and no energy",
    "temperature": "depends on a temperature",
}


class Records(NamedTuple):
    """A file's content. In the older layout, all numbers are one block without a name."""

    path: Path
    elements: tuple[str, ...]
    fields: dict[str, list[str]]
    blocks: dict[str, Floats]

    @property
    def is_older(self) -> bool:
        return "format_version" not in self.fields

    def numbers(self, name: str, *counts: int) -> Floats:
        """Return a field's values, of which there must be one of the counts."""
        if name not in self.fields:
            raise damaged(self.path, f"it has no line {name}")
        values = _numbers(self.path, " ".join(self.fields[name]), f"the line {name}")
        if len(values) not in counts or (name != "energy_reference" and (values < 0).any()):
            wanted = " or ".join(map(str, sorted(set(counts))))
            raise self.wrong(name, f"{wanted} numbers")
        return values

    def sizes(self, name: str, largest: int, *counts: int) -> list[int]:
        values = self.numbers(name, *counts)
        if (values != np.rint(values)).any() or values.max() > largest:
            raise self.wrong(name, f"whole numbers up to {largest}")
        return [int(each) for each in values]

    def wrong(self, name: str, wanted: str) -> InputError:
        line = " ".join([name, *self.fields[name]])
        return damaged(self.path, f"it has {line[:80]!r}, where that line takes {wanted}")


def looks_like_nep(text: str) -> bool:
    return bool(FIRST_LINE.match(text[:2000]))


def damaged(path: Path, problem: str) -> InputError:
    return InputError(f"{path} is a NEP file, but {problem}. Copy or download it again.")


def read_records(path: Path, text: str) -> Records:
    first = FIRST_LINE.match(text)
    assert first is not None
    name, version, _, count, symbols = first.groups()
    body = re.sub(r"#.*", "", text[first.end() :])
    head, *blocks = body.split("@")
    is_newer = bool(re.search(r"^\s*format_version\b", body, re.MULTILINE | re.IGNORECASE))
    fields: dict[str, list[str]] = {}
    for line in re.findall(
        r"^[ \t]*([A-Za-z].*)", body if is_newer else head[:20_000], re.MULTILINE
    ):
        key, *values = line.split()
        if fields.setdefault(key.lower(), values) is not values:
            raise damaged(path, f"it has two lines {key[:40]}")
    _check_kind(path, " ".join(fields.get("model", [name])), version, fields)
    elements = tuple(symbols.split())
    if len(set(elements) & set(chemical_symbols[1:])) != int(count) or len(elements) != int(count):
        raise damaged(path, f"its first line does not name {count} different elements")
    if not elements:
        raise damaged(path, "it names no element")
    if not is_newer:
        last = list(re.finditer(r"^[ \t]*ann\b.*", body[:20_000], re.MULTILINE | re.IGNORECASE))
        found = {"": _numbers(path, body[last[0].end() :], "its parameters")} if last else {}
    else:
        found = dict(_block(path, block) for block in blocks)
    if unknown := [key for key in fields if key not in FIELDS]:
        raise InputError(
            f"{path} has the line {unknown[0][:40]!r}, which apserver does not know in a NEP, and "
            "which may change its energy. Use a plain NEP4 model."
        )
    if name.endswith("_zbl") and "zbl" not in fields:
        raise damaged(path, "it has no line zbl")
    if len(found) < len(blocks):
        raise damaged(path, "it has two blocks of one name")
    _check_last_number(path, text)
    return Records(path, elements, fields, found)


def _check_kind(path: Path, name: str, version: str, fields: dict[str, list[str]]) -> None:
    for word, reason in NOT_LOCAL.items():
        if word in name:
            raise InputError(
                f"{path} is a model of the kind {name}, which {reason}. apserver needs a local "
                "energy that depends on the positions alone. Use a plain NEP4 model."
            )
    if "format_version" in fields:
        if fields["format_version"] != ["1"] or name != "nep":
            raise InputError(
                f"{path} has format_version {' '.join(fields['format_version'])[:20]} and the "
                f"model {name[:40]!r}, but apserver reads version 1 of 'nep'. Upgrade apserver."
            )
    elif name not in ("nep4", "nep4_zbl"):
        raise InputError(
            f"{path} is a NEP of version {version or '1 or 2'} ({name}), and apserver reads only "
            "NEP4. Use a model that was trained with `version 4`."
        )


def _block(path: Path, text: str) -> tuple[str, Floats]:
    marker, _, rest = text.partition("\n")
    name, count, *_ = (*marker.lower().split(), "", "")
    if name not in BLOCKS:
        raise damaged(path, f"it has the block {name[:40]!r}, which no plain NEP has")
    values = _numbers(path, re.sub(r"(?m)^[ \t]*[A-Za-z]\w*[ \t].*", "", rest), f"the block {name}")
    if count != str(len(values)):
        raise damaged(
            path, f"its block {name} announces {count[:20]} numbers, and has {len(values)}"
        )
    return name, values


def _numbers(path: Path, text: str, where: str) -> Floats:
    try:
        values = np.array(text.split(), float)
    except ValueError as error:
        word = str(error).rpartition(": ")[2][:40]
        raise damaged(path, f"{word} in {where} is no number") from None
    if not (np.abs(values) < 1e30).all():
        raise damaged(path, f"a number in {where} is not finite")
    return values


def _check_last_number(path: Path, text: str) -> None:
    """A cut within it leaves the count right, but it then lacks the form of those before it."""
    *others, last = (re.sub(r"\d", "0", word.lstrip("+-")) for word in text[-200:].split()[-4:])
    forms = {word.replace("+", "-") for word in others}
    if not text[-1].isspace() and len(forms) == 1 and len(last) < len(min(forms)):
        raise damaged(path, "it ends within its last number")
