"""What `fix apserver` would get wrong, because most of LAMMPS takes forces for a pair style's."""

import re

REMEDY = "Use `pair_style apserver` and `pair_coeff * * ELEMENTS` in place of the fix."

_PAIR_ENERGY = re.compile(r"\b(epair|evdwl)\b")
# They evaluate the pair style behind the fix's back, or need several replicas.
_COMMANDS = {"dynamical_matrix", "third_order", "neb", "prd", "tad", "temper", "hyper"}
_STYLES = {
    "fix": {
        "atom/swap",
        "gcmc",
        "widom",
        "sgcmc",
        "mol/swap",
        "neighbor/swap",
        "charge/regulation",
        "hmc",
        "numdiff",
        "numdiff/virial",
    },
    "compute": {"born/matrix", "fep", "fep/ta"},
}
# These read or replace the forces so far, so they miss those of a fix that comes after them.
_READERS_OF_FORCES = {
    "setforce",
    "aveforce",
    "lineforce",
    "planeforce",
    "enforce2d",
    "freeze",
    "store/force",
    "shake",
    "rattle",
    "rigid",
    "ti/spring",
    "flow/gauss",
}


def refusal_of_command(name: str) -> str | None:
    if name in _COMMANDS:
        return f"{name} would not see the forces of fix apserver. {REMEDY}"
    return None


def refusal_of_definition(kind: str, words: list[str], is_earlier: bool) -> str | None:
    """Judge a fix or compute by its words from the style on, and by whether it precedes ours."""
    style = words[0]
    if style in _STYLES[kind]:
        return f"{kind} {style} would not see the forces of fix apserver. {REMEDY}"
    if kind == "fix" and is_earlier and {style, style.partition("/")[0]} & _READERS_OF_FORCES:
        return (
            f"fix {style} comes before fix apserver, so it would miss the server's forces. "
            f"Define it after that line, and after any replicate. Or: {REMEDY}"
        )
    return None


def doubt_about(words: list[str], has_ghosts: bool) -> str | None:
    """Return a warning about a command whose results may be wrong."""
    style = words[3] if words[0] == "compute" and len(words) > 3 else None
    if style in ("pe", "pe/atom", "pressure", "stress/atom") and "pair" in words[4:]:
        problem = f"the keyword pair of compute {style} leaves out the server's part"
    elif style in ("centroid/stress/atom", "stress/cartesian", "stress/mop", "group/group"):
        problem = f"compute {style} leaves out the server's part"
    elif style == "voronoi/atom" and not has_ghosts:
        problem = "compute voronoi/atom has no ghost atoms, so cells at the boundaries are wrong"
    elif words[0] == "neigh_modify" and {"exclude", "include"} & set(words):
        problem = "neigh_modify excludes nothing from the server's forces"
    elif any(_PAIR_ENERGY.search(word) for word in words[1:]):
        problem = "epair and evdwl leave out the server's energy, which is only in pe"
    else:
        return None
    return f"with fix apserver, {problem}. {REMEDY}"
