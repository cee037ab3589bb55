"""YAML as plain text, numbers, lists and dicts.

A general loader cannot take the lists that `.yace` uses as keys, reads 1e-05 as text and may read
the elements N, Y and No as booleans. Building from parser events also means no tag runs code.
"""

import re
from pathlib import Path
from typing import Any

import msgspec
import yaml

from apserver.models.ace.spec import broken

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
MOST_ALIASED = 10_000_000  # values that aliases may stand for, counting each 20 characters as one
DEEPEST = 64
GIVEN_TWICE = object()  # the value of a key that has two different ones

# Nearly all of a large file is entries such as `- {rank: 2, ns: [1, 1]}`. With quotes around its
# keys, such an entry is JSON, which is read far faster.
_ENTRY = re.compile(r'^( *+- ++)(\{[^{}"]*+\})', re.MULTILINE)
_KEY = re.compile(r"\b([a-z][a-z_0-9]*+):")
_ENTRY_TAG = "!apserver-entry"


def load_yaml(text: str, path: Path) -> Any:
    entries: list[Any] = []
    text = _with_spaces(text)
    if _ENTRY_TAG not in text:
        text = _ENTRY.sub(lambda match: _set_aside(match, entries), text)
    try:
        return _build(text, entries, path)
    except yaml.MarkedYAMLError as error:
        line = min(error.problem_mark.line, text.rstrip().count("\n")) if error.problem_mark else 0
        at_end = ", so the file may be cut off" if line == text.rstrip().count("\n") else ""
        raise broken(path, f"line {line + 1} is not valid YAML ({error.problem}){at_end}") from None
    except (yaml.YAMLError, UnicodeError):
        raise broken(path, "it is not text") from None


def for_pace(text: str) -> str:
    """Return the same file as python-ace needs it: it takes neither tabs nor 1.0 for a count."""
    return re.sub(r"(?<![\w.])(?<![eE][-+])(\d++)\.0*+(?![\w.])", r"\1", _with_spaces(text))


def _with_spaces(text: str) -> str:
    """Replace tabs and no-break spaces, with which YAML cannot indent."""
    if "\t" in text:
        text = re.sub(r"(?m)^[ \t]+", lambda match: match[0].expandtabs(), text).replace("\t", " ")
    return text.replace("\xa0", " ")


def _set_aside(match: re.Match[str], entries: list[Any]) -> str:
    parts = _KEY.split(match[2])
    parts[1::2] = [f'"{key}":' for key in parts[1::2]]
    try:
        entry = msgspec.json.decode("".join(parts))
    except (msgspec.MsgspecError, RecursionError):
        return match[0]
    if len(entry) != len(parts) // 2 or match[2].count("[") > DEEPEST:
        return match[0]
    entries.append(entry)
    return f'{match[1]}{_ENTRY_TAG} "{len(entries) - 1}"' + "\n" * match[2].count("\n")


def _build(text: str, entries: list[Any], path: Path) -> Any:
    items: list[Any] = []
    enclosing: list[tuple[list[Any], str | None, int]] = []
    anchors: dict[str | None, tuple[Any, int]] = {}
    by_number = {str(number): entry for number, entry in enumerate(entries)}
    size = aliased = 0
    value: Any
    for event in yaml.parse(text, _LOADER):
        if isinstance(event, yaml.ScalarEvent):
            value, weight = event.value, 1 + len(event.value) // 20
            if event.tag == _ENTRY_TAG and value in by_number:
                value = by_number[value]
                weight = sum(len(v) if isinstance(v, list) else 1 for v in value.values())
            items.append(value)
            anchors[event.anchor] = value, weight
            size += weight
        elif isinstance(event, yaml.CollectionStartEvent):
            enclosing.append((items, event.anchor, size))
            items, size = [], size + 1
            if len(enclosing) > DEEPEST:
                raise broken(path, f"line {_line(event)} is nested more than {DEEPEST} deep")
        elif isinstance(event, yaml.CollectionEndEvent):
            value = items if isinstance(event, yaml.SequenceEndEvent) else _mapping(items)
            items, anchor, size_before = enclosing.pop()
            items.append(value)
            anchors[anchor] = value, size - size_before
        elif isinstance(event, yaml.AliasEvent):
            value, weight = anchors.get(event.anchor, (None, MOST_ALIASED + 1))
            size, aliased = size + weight, aliased + weight
            if aliased > MOST_ALIASED:
                raise broken(
                    path,
                    f"on line {_line(event)}, the alias *{event.anchor} is undefined or expands "
                    "too far",
                )
            items.append(value)
    return next((document for document in items if document), None)


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _mapping(items: list[Any]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in zip(map(_key, items[::2]), items[1::2], strict=True):
        is_repeat = key in mapping and not _are_equal(mapping[key], value)
        mapping[key] = GIVEN_TWICE if is_repeat else value
    merged = mapping.pop("<<", [])
    for inherited in merged if isinstance(merged, list) else [merged]:
        if isinstance(inherited, dict):
            for key, value in inherited.items():
                mapping.setdefault(key, value)
    return mapping


def _are_equal(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except RecursionError:  # a chain of aliases
        return False


def _key(key: Any) -> str:
    """The key [0, 1], quoted or not and with 1.0 for 1, becomes "[0,1]"."""
    if isinstance(key, str) and key.isidentifier():
        return key
    return re.sub(r"[\s']|(?<=\d)\.0*+(?!\d)", "", outline(key, 200))


def outline(value: Any, length: int) -> str:
    """Return the start of a value's repr, without recursion, which aliases could exhaust."""
    text: list[str] = []
    waiting = [iter([value])]
    while waiting and length > 0:
        item = next(waiting[-1], waiting)
        if item is waiting:
            waiting.pop()
            part = "]" * bool(waiting)
        else:
            part = "" if not text or text[-1].endswith("[") else ", "
            if isinstance(item, list | tuple | dict):
                waiting.append(iter(item.items() if isinstance(item, dict) else item))
                part += "["
            else:
                part += repr(item[:length] if isinstance(item, str) else item)
        text.append(part)
        length -= len(part)
    return "".join(text)
