"""Figure S3: the energy change in one step, against the step."""

from itertools import islice

import numpy as np
from common import Study, arguments, heated, panels, rms, say, verlet
from conservation import slab

STEPS = 0.125, 0.25, 0.5, 1.0, 2.0, 4.0  # fs


def change(potential, atoms, step):
    atoms = atoms.copy()
    before, after = (
        result.atom_energies + (atoms.get_momenta() ** 2).sum(axis=1) / (2 * atoms.get_masses())
        for result in islice(verlet(potential, atoms, step), 2)
    )
    return np.mean(after - before)  # atom by atom, which rounds less than two totals would


def main():
    study = Study(arguments(__doc__).parse_args())
    sites, switching = slab(study), study.mean(6 if study.quick else 16)
    with study.load("slab", sites, **switching) as potential:
        frames = [heated(potential, sites, 40 if study.quick else 150)]
        for seed in range(1, 5 if study.quick else 8):
            frames.append(heated(potential, frames[-1], 10, seed))
    runs = {
        "ours": lambda: study.load("slab", sites, **switching),
        "EAM": lambda: study.pure(sites, 1.0),
        "ACE": lambda: study.pure(sites, 0.0),
        "without ∇λ": lambda: study.load(
            "slab", sites, seam=False, nonconservative="no-gradient", **switching
        ),
    }
    figure, axes = panels(1, 5.5, 4)
    results = {"atoms": len(sites), "steps": STEPS}
    for name, load in runs.items():
        with load() as potential:
            changes = [rms([change(potential, atoms, step) for atoms in frames]) for step in STEPS]
        power = np.polyfit(np.log(STEPS), np.log(changes), 1)[0]
        results[name] = {"changes": changes, "power": power}
        axes.loglog(STEPS, changes, ".-", label=f"{name}: Δt to the {power:.2f}")
        say(f"{name}: the change goes as Δt to the {power:.2f}")
    axes.set(xlabel="Δt (fs)", ylabel="energy change in one step (eV an atom)")
    axes.minorticks_off()
    axes.set_xticks(STEPS, [f"{step:g}" for step in STEPS])
    axes.legend(fontsize="small")
    study.save("timestep", figure, results)


if __name__ == "__main__":
    main()
