"""A small file of every format that is read, and a digest of what each reader makes of it."""

import dataclasses
import hashlib
import io

import ase.io
import numpy as np
from ase.build import bulk

from apserver.formats.structure import read_structure
from apserver.models.ace.reader import read_ace
from apserver.models.eam.reader import read_eam
from apserver.setup.config import read_config
from support.systems import rattled, sheared
from support.yace import write_yace

POINTS = 23

CONFIG = """# A slab
structure = "slab.extxyz"
types = ["W", "He"]
[fast]
file = "W.eam.fs"
energy_offset = { W = 0.25, He = 0 }
[precise]
file = "W.yace"
[switching]
lattice = "bcc"
d_lo = 0.25
d_hi = 1.5
r_hi = 12.0
[[switching.fixed]]
indices = [0, 1]
region = { z = [-inf, 5.0] }
value = 1.0
"""

LEGACY_ACE = """nelements=1
elements: Cu
lmax=1
embedding-function: FinnisSinclairShiftedScaled
2 FS parameters: 1.0 0.5
core energy-cutoff parameters: 100000 250
E0: -0.5
radbasename=ChebExpCos
nradbase=2
nradmax=1
cutoffmax=4.0
deltaSplineBins=0.01
core repulsion parameters: 0 0
radparameter= 3.0
cutoff= 4.0
dcut= 0.01
crad= 1.0 0.5
0.25 1e-05
rankmax=2
ndensitymax=1
num_c_tilde_max=2
num_ms_combinations_max=2
total_basis_size_rank1: 1
ctilde_basis_func: rank=1 ndens=1 mu0=0 mu=( 0 ) n=( 2 ) l=( 0 ) num_ms=1
<0>: 0.75
total_basis_size: 1
ctilde_basis_func: rank=2 ndens=1 mu0=0 mu=( 0 0 ) n=( 1 1 ) l=( 1 1 ) num_ms=2
<0 0>: 0.125
<1 -1>: -0.25
"""

APIP_INPUT = """units metal
variable radius equal 2*3
variable name string Ni
atom_style apip conservative
read_data data
region upper block INF INF INF INF 2.0 INF units box
group upper region upper
fix la upper lambda/la/csp/apip 0.7 2.0 $(v_radius-1) ${radius} fcc lambda_non_group fast
pair_style hybrid/overlay eam/fs/apip pace/apip
pair_coeff * * eam/fs/apip fs Al ${name}
pair_coeff * * pace/apip yace Al ${name}
run 10
"""


def alloy():
    atoms = sheared(rattled(bulk("Cu", a=3.6, cubic=True) * (1, 1, 2)))
    atoms.symbols = "Al3Ni5"
    return atoms


def eam_tables(count, seed=0):
    """Return F and the radial tables, which fall smoothly to zero. No two are alike."""
    x = np.linspace(0, 1, POINTS)
    return np.random.default_rng(seed).uniform(0.5, 1.5, (count, 1)) * (1 - x) ** 4


def eam_text(layout, per_line=5, write=repr):
    tables = iter(eam_tables(9))

    def rows(count):
        for _ in range(count):
            words = [write(value) for value in next(tables).tolist()]
            yield from (" ".join(words[k : k + per_line]) for k in range(0, POINTS, per_line))

    grid = f"{POINTS} 0.5 {POINTS} 0.25 5.0"
    if layout == "funcfl":
        return "\n".join(["A title", "28 58.69 3.52 FCC", grid, *rows(3), ""])
    lines = ["A title", "", "and more", "2 Ni Al", grid]
    for element in ("28 58.69 3.52 fcc", "13 26.98 4.05 fcc"):
        lines += [element, *rows(3 if layout == "fs" else 2)]
    return "\n".join([*lines, *rows(3), ""])


def written_by_ase(atoms, name, **options):
    file = io.BytesIO() if name == "cif" else io.StringIO()
    ase.io.write(file, atoms, format=name, **options)
    return file.getvalue().decode() if name == "cif" else file.getvalue()


def _dump(atoms):
    (a, _, _), (xy, b, _), (xz, yz, c) = atoms.cell[:].tolist()
    rows = [
        f"{atom.index + 1} {1 + (atom.symbol == 'Ni')} {atom.symbol} {atom.x} {atom.y} {atom.z}\n"
        for atom in atoms
    ]
    return (
        f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(atoms)}\n"
        f"ITEM: BOX BOUNDS xy xz yz pp pp ss\n{xz} {a + xy} {xy}\n0 {b + yz} {xz}\n0 {c} {yz}\n"
        "ITEM: ATOMS id type element x y z\n" + "".join(reversed(rows))
    )


def _checkpoint(atoms):
    return f"""<simulation verbosity='low'>
<system>
<beads natoms='{len(atoms)}' nbeads='1'>
<q shape='(1, {3 * len(atoms)})' units='angstrom'>
{atoms.positions.ravel().tolist()}
</q>
<names shape='({len(atoms)})'> [ {", ".join(atoms.symbols)} ] </names>
</beads>
<cell shape='(3, 3)' units='angstrom'> {atoms.cell[:].T.ravel().tolist()} </cell>
</system>
</simulation>
"""


def structure_texts():
    atoms = alloy()
    rows = written_by_ase(atoms, "xyz").split("\n", 2)[2]
    cell = " ".join(map(repr, atoms.cell.cellpar().tolist()))
    return {
        "extxyz": written_by_ase(atoms, "extxyz"),
        "ipi": f"8\n# CELL(abcABC): {cell} positions{{angstrom}} cell{{angstrom}}\n{rows}",
        "pdb": written_by_ase(atoms, "proteindatabank"),
        "checkpoint": _checkpoint(atoms),
        "poscar": written_by_ase(atoms, "vasp", direct=True),
        "cif": written_by_ase(atoms, "cif", wrap=False),
        "data": written_by_ase(atoms, "lammps-data", masses=True),
        "dump": _dump(atoms),
    }


STRUCTURES = tuple(structure_texts())
READERS = {
    "toml": read_config,
    **dict.fromkeys(("funcfl", "setfl", "fs"), read_eam),
    **dict.fromkeys(("yace", "ace"), read_ace),
    **dict.fromkeys(STRUCTURES, read_structure),
}


def write_samples(folder):
    """Each file is named after its format, with no suffix."""
    texts = {"toml": CONFIG, "ace": LEGACY_ACE, "apip": APIP_INPUT, **structure_texts()}
    texts |= {layout: eam_text(layout) for layout in ("funcfl", "setfl", "fs")}
    for name, text in texts.items():
        (folder / name).write_text(text)
    write_yace(folder / "yace")
    return folder


def digest(result):
    """Hash every number and name, but not the file's path or text."""

    def plain(value):
        if dataclasses.is_dataclass(value):
            names = (field.name for field in dataclasses.fields(value))
            return [plain(getattr(value, name)) for name in names if name not in ("path", "text")]
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, dict):
            return plain(list(value.items()))
        return [plain(item) for item in value] if isinstance(value, list | tuple) else value

    return hashlib.sha256(repr(plain(result)).encode()).hexdigest()[:16]
