"""Figure 3: the error on the defect atoms of the indented block, against the radius."""

import sys

import ase.io
import numpy as np
from common import Study, arguments, panels, rms, say
from indentation import FROZEN, held_bottom

DEFECT = 1.5  # Å², the paper's limit on the centrosymmetry with fresh pairs
PAPER = 9.6  # meV/Å


def main():
    study = Study(arguments(__doc__).parse_args())
    if not (path := study.folder / "indented.extxyz").exists():
        sys.exit(f"{path} is missing. Run indentation.py first, with the same options.")
    atoms, reference = ase.io.read(path), study.folder / "block.extxyz"

    def evaluate(potential):
        with potential:
            return potential.compute(atoms.positions, atoms.cell)

    precise = evaluate(study.pure(reference, 0.0))
    alone = {"r_hi": 0.5, "fixed": [(f'species = "{study.element}"', 1.0)]}  # d is the atom's g
    csp = evaluate(study.load("fresh", path, **alone)).descriptor
    radii = [4, 6] if study.quick else [4, 6, 8, 10, 12, 14, 16]
    lowest = max(radii[-1] + 4, 2 * FROZEN) + (0 if study.quick else 6)
    defects = (csp > max(DEFECT, 10 * np.median(csp))) & (atoms.positions[:, 2] > lowest)
    say(f"{defects.mean():.1%} of {len(atoms)} atoms are at the top surface or at dislocations")

    def measure(result):
        return {
            "energy": 1e3 * rms((result.atom_energies - precise.atom_energies)[defects]),
            "force": 1e3 * rms((result.forces - precise.forces)[defects]),
            "share": float(np.mean(result.switching < 1)),
        }

    results = {"defect share": defects.mean(), "EAM": measure(evaluate(study.pure(reference, 1.0)))}
    curves = {}
    for radius in radii:
        mean, halo = study.mean(radius), study.halo(radius)
        variants = {
            "with ∇λ": {**mean, "seam": False},
            "without ∇λ": {**mean, "seam": False, "nonconservative": "no-gradient"},
            "with ∇λ and the seam term": mean,
            "the same, with d_hi = 2 d_lo": {**mean, "d_hi": 2 * mean["d_lo"]},
            "seam term, halo of moments": halo,
            "seam term, halo of moments and strain": study.strained_halo(radius),
        }
        for name, keys in variants.items():
            potential = study.load("variant", reference, fixed=held_bottom(radius), **keys)
            row = {"radius": radius, **measure(evaluate(potential))}
            curves.setdefault(name, []).append(row)
            say(f"{radius:2} Å, {name}: {row['force']:.2f} meV/Å, {row['share']:.1%} ACE")

    figure, (energy, force, cost) = panels(3)
    for name, rows in curves.items():
        column = {key: np.maximum([row[key] for row in rows], 1e-2) for key in rows[0]}
        energy.semilogy(column["radius"], column["energy"], ".-")
        force.semilogy(column["radius"], column["force"], ".-", label=name)
        cost.semilogy(100 * column["share"], column["force"], ".-")
        reaching = [row for row in rows if row["force"] <= PAPER]
        results[name] = {
            "rows": rows,
            "least": min(reaching, key=lambda r: r["share"], default=None),
        }
    energy.axhline(results["EAM"]["energy"], color="0.4", ls=":")
    force.axhline(results["EAM"]["force"], color="0.4", ls=":", label="EAM")
    for axes in (force, cost):
        axes.axhline(PAPER, color="0.4", ls="--", label="the paper at 16 Å")
    energy.set(xlabel="radius (Å)", ylabel="energy error (meV, at least 0.01)")
    force.set(xlabel="radius (Å)", ylabel="force error (meV/Å)")
    cost.set(xlabel="atoms that need ACE (%)", ylabel="force error (meV/Å)")
    figure.legend(
        *force.get_legend_handles_labels(), loc="outside upper center", ncols=4, fontsize="small"
    )
    study.save("accuracy", figure, results)


if __name__ == "__main__":
    main()
