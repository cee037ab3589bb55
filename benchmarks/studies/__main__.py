"""Small studies with a default set-up, each beside the precise model alone.

With no argument it takes the copper ACE of the lammps wheel. It prints a page of tables, and leaves
that and a plot in the output folder. It exits with 0 even if a figure misses its limit.
"""

import argparse
import logging
import sys
from pathlib import Path

from ase import Atoms
from materials import GROUPS, PUBLISHED, SOURCES, WITH_RATE, Group, Material
from page import page_of, plot
from runner import run

from apserver.errors import ApserverError, InputError
from apserver.formats.structure import read_structure
from apserver.formats.text import find_potential


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python benchmarks/studies", description=__doc__)
    add = parser.add_argument
    add("structure", nargs="?", type=Path, help="a crystal of your own")
    add("--precise", metavar="FILE", help="its potential, such as an ACE or a NEP")
    add("--temperature", type=float, metavar="K", help="of your own crystal; 300 by default")
    add(
        "--published",
        nargs="*",
        metavar="NAME",
        choices=PUBLISHED,
        help="some of %(choices)s; or all",
    )
    add("--potentials", type=Path, default=Path(), metavar="FOLDER", help="has the published ones")
    names = sorted({study.__name__ for each in PUBLISHED.values() for study in each.studies})
    add("--study", action="append", choices=names, help="run only this one; may be repeated")
    add("--seed", type=int, default=0)
    add("--cores", type=int)
    add("-o", dest="folder", type=Path, default=Path("studies"), help="studies by default")
    options = parser.parse_args()
    if bool(options.structure) != bool(options.precise):
        parser.error("give a structure and --precise together")
    if options.structure and options.published is not None:
        parser.error("give either a structure or --published")
    if options.temperature is not None and not options.structure:
        parser.error("--temperature is for a structure of your own")
    return options


def chosen_groups(options: argparse.Namespace) -> list[Group]:
    if path := options.structure:
        frame = read_structure(path)
        atoms = Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=frame.periodic)
        kelvin = 300.0 if options.temperature is None else options.temperature
        own = Material(path.stem, options.precise, lambda: atoms, WITH_RATE, kelvin)
        groups = [
            Group("Your crystal", f"It has the potential `{Path(own.potential).name}`.", [own])
        ]
    else:
        names = ["Cu"] if options.published is None else options.published or PUBLISHED
        groups = [g._replace(materials=[m for m in g.materials if m.name in names]) for g in GROUPS]
    for group in groups if options.study else ():
        group.materials[:] = [
            m._replace(studies=tuple(s for s in m.studies if s.__name__ in options.study))
            for m in group.materials
        ]
    return [group for group in groups if group.materials]


def potential_of(material: Material, folder: Path) -> Path:
    try:
        return find_potential(material.potential, folder / material.name, "--precise")
    except InputError:
        if material.potential not in SOURCES:
            raise
        raise InputError(
            f"{material.name} needs {material.potential}, which is not in {folder.resolve()}. Name "
            f"its folder with --potentials. Its source on GitHub: {SOURCES[material.potential][1]}."
        ) from None


def main() -> None:
    options = parse()
    logging.getLogger("apserver").setLevel(logging.ERROR)
    groups, folder = chosen_groups(options), options.folder
    materials = [material for group in groups for material in group.materials]
    potentials = [potential_of(material, options.potentials) for material in materials]
    results = {
        material.name: run(material, potential, folder / material.name, options.seed, options.cores)
        for material, potential in zip(materials, potentials, strict=True)
    }
    page = page_of(groups, results, " --published" * (options.published == []), options.seed)
    (folder / "validation.md").write_text(page)
    plot(results, folder / "figures/validation.png")
    print(page, end="")


if __name__ == "__main__":
    try:
        main()
    except ApserverError as error:
        print(f"studies: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
