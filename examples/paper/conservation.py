"""Figures 5 and S2: momentum, energy and temperature in NVE, for a slab with two surfaces."""

from itertools import islice

import numpy as np
from ase import units
from common import Study, arguments, heated, panels, say, verlet

STEP = 2.0  # fs


def slab(study):
    """About 20,000 atoms."""
    cells = (3, 3, 9) if study.quick else (11, 11, 83) if study.lattice == "bcc" else (9, 9, 62)
    atoms = study.crystal(cells)
    atoms.center(vacuum=10.0, axis=2)
    return atoms


def record(name, potential, atoms, picoseconds, stride):
    """Return columns of ps, the change in momentum (amu Å/fs) and in energy (eV an atom), and K."""
    rows, steps, start = [], round(1000 * picoseconds / STEP), atoms.get_momenta().sum(axis=0)
    for step, result in enumerate(islice(verlet(potential, atoms, STEP), steps + 1)):
        if step % stride == 0:
            momentum = np.linalg.norm(atoms.get_momenta().sum(axis=0) - start) * units.fs
            energy = (result.energy + atoms.get_kinetic_energy()) / len(atoms)
            rows.append([step * STEP / 1000, momentum, energy, atoms.get_temperature()])
        if step and step % max(steps // 5, 1) == 0:
            say(f"{name}: {step * STEP / 1000:g} of {picoseconds:g} ps")
    return (np.array(rows) - [0, 0, rows[0][2], 0]).T


def main():
    parser = arguments(__doc__)
    parser.add_argument("--picoseconds", type=float, default=20.0, help="default: 20")
    parser.add_argument("--ace-picoseconds", type=float, default=5.0, help="default: 5")
    given = parser.parse_args()
    study = Study(given)
    length, of_ace, settling = (
        (0.1, 0.02, 40) if study.quick else (given.picoseconds, given.ace_picoseconds, 250)
    )
    sites, switching = slab(study), study.mean(6 if study.quick else 16)
    with study.load("slab", sites, **switching) as potential:
        warm = heated(potential, sites, settling)
    plain = {**switching, "seam": False}
    runs = {
        "ours": lambda: study.load("slab", sites, **switching),
        "EAM": lambda: study.pure(sites, 1.0),
        "without ∇λ": lambda: study.load("slab", sites, nonconservative="no-gradient", **plain),
        "force mixing": lambda: study.load("slab", sites, nonconservative="force-mixing", **plain),
        "ACE": lambda: study.pure(sites, 0.0),
    }
    figure, (momentum, energy, close, heat) = panels(4, 4, 3.6)
    results = {"atoms": len(sites), "step": STEP, "switching": switching}
    for number, (name, load) in enumerate(runs.items()):
        with load() as potential:  # each settles with its own surfaces first
            atoms = heated(potential, warm, settling // 2, seed=1)
            time, p, e, t = record(
                name,
                potential,
                atoms,
                of_ace if name == "ACE" else length,
                1 if study.quick else 10,
            )
        results[name] = {
            "picoseconds": time[-1],
            "drift": np.polyfit(time, e, 1)[0],
            "energy range": np.ptp(e),
            "momentum": p.max(),
            "heating": np.polyfit(time, t, 1)[0] * time[-1],
        }
        say(
            f"{name}: drift {results[name]['drift']:+.1e} eV an atom per ps, momentum {p.max():.1e}"
        )
        style = {"color": f"C{number}", "lw": 1}
        momentum.semilogy(time[1:], np.maximum(p[1:], 1e-16), label=name, **style)
        energy.plot(time, 1e3 * e, **style)
        heat.plot(time, t, **style)
        if name in ("ours", "EAM", "ACE"):
            close.plot(time, 1e6 * e, **style)
    labels = (
        "momentum change (amu Å/fs)",
        "energy change (meV an atom)",
        "energy change (µeV an atom)",
        "temperature (K)",
    )
    for axes, label in zip((momentum, energy, close, heat), labels, strict=True):
        axes.set(xlabel="time (ps)", ylabel=label)
    figure.legend(*momentum.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    study.save("conservation", figure, results)


if __name__ == "__main__":
    main()
