"""The settings of `fix lambda/la/csp/apip`."""

from typing import Any

from apserver.formats.numerals import to_whole
from apserver.workflows.apip.script import Command
from apserver.workflows.apip.state import State

_NUMBERS = {"d_lo": "thr_lo", "d_hi": "thr_hi", "r_lo": "cut_lo", "r_hi": "cut_hi"}
_DIFFERENCES = {
    ("csp_mode", "dynamic"): "pairs are always fixed here, so that energy is conserved",
    ("forces", "no"): "the force from ∇λ is always included here",
    ("csp_cut", None): "neighbours are searched for as far as needed",
    ("store_peratom", None): "`apserver eval` and --snapshots write λ and d",
}
_DEFAULTS = (("csp_mode", "static"), ("forces", "yes"))


def read_fix(fix: Command, state: State) -> tuple[dict[str, Any], float]:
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
