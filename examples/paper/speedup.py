"""Figure 4: the speed-up over all-ACE against the share of atoms that need it."""

import time

import ase.io
import numpy as np
from common import Study, arguments, panels, say, seconds_a_step

# LAMMPS's ML-PACE takes this share of pyace's time: 320 and 533 µs an atom for the wheel's copper
# on an AVX-512 EPYC. No wheel has ML-PACE, so its time here is an estimate.
LAMMPS_OVER_PYACE = 0.6


def lammps_estimate(study, frame):
    """Return seconds an atom, or None without python-ace."""
    try:
        from pyace import PyACECalculator
    except ImportError:
        return None
    frame, times = frame.copy(), []
    frame.calc = PyACECalculator(str(study.precise))
    frame.get_forces()
    for _ in range(3):  # the evaluator alone, without its Python neighbour list
        start = time.perf_counter()
        frame.calc.ace.compute(frame.calc.ae)
        times.append(time.perf_counter() - start)
    return LAMMPS_OVER_PYACE * min(times) / len(frame)


def with_frenkel_pairs(study, warm, count):
    """Move atoms to octahedral sites, in a ball that grows with their number."""
    random, positions = np.random.default_rng(0), warm.positions.copy()
    order = np.argsort(np.linalg.norm(positions - positions.mean(axis=0), axis=1))
    moved = order[random.choice(min(100 * count, len(order)), count, replace=False)]
    positions[moved] += study.constant * np.array(
        [2.5, 0, 0] if study.lattice == "bcc" else [2.5, 1, 0]
    )
    return positions


def main():
    parser = arguments(__doc__)
    parser.add_argument("--atoms", type=float, default=2e6, help="about; default: 2e6")
    given = parser.parse_args()
    study = Study(given)
    sites, frames = study.thermal_bulk()
    copies = 8 if study.quick else max(given.atoms / len(sites), 1)
    side = round(copies ** (1 / 3))
    times = side, side, max(1, round(copies / side**2))
    warm = frames[-1] * times
    count = len(warm)
    ase.io.write(reference := study.folder / "large.extxyz", sites * times)

    def cost(potential, positions):
        """The least of several, since the first sorts the atoms that have jumped."""
        seconds, result = seconds_a_step(potential, positions, warm.cell, 2 if count > 1e6 else 4)
        return seconds / count, float(np.mean(result.switching < 1))

    results = {"atoms": count, "fast": 1.0, "precise": 1.0, "curves": {}}

    def time_each_model():
        for name, switch in (("fast", 1.0), ("precise", 0.0)):
            with study.pure(reference, switch) as potential:
                results[name] = min(results[name], cost(potential, warm.positions)[0])
            say(f"{count} atoms, {name} alone: {1e6 * results[name]:.2f} µs an atom")

    time_each_model()
    variants = {
        f"mean, {radius} Å": study.mean(radius) for radius in ([6] if study.quick else [6, 10, 16])
    }
    variants["moments, halo, 10 Å"] = study.halo(10)
    for name, keys in variants.items():
        rows = results["curves"][name] = []
        with study.load("large", reference, **keys) as potential:
            for share in [0, 0.05] if study.quick else [0, 1e-3, 1e-2, 0.05, 0.2, 1.0]:
                positions = with_frenkel_pairs(study, warm, int(share * count / 100))
                seconds, measured = cost(potential, positions)
                rows.append({"share": measured, "seconds": seconds})
                say(f"{name}: {measured:.2%} ACE, {1e6 * seconds:.2f} µs an atom")
    time_each_model()  # again, since a slow moment here would flatter every point
    reference.unlink()
    lammps = results["lammps estimate"] = lammps_estimate(study, frames[0])

    figure, (ours, theirs) = panels(2, 5.5, 4)
    shares, fast, precise = np.logspace(-4, 0), results["fast"], results["precise"]
    for number, (name, rows) in enumerate(results["curves"].items()):
        x, seconds = (np.array([row[key] for row in rows]) for key in ("share", "seconds"))
        model = shares * precise + (1 - shares) * fast + max(seconds[0] - fast, 0)  # equation 1
        for axes, baseline in ((ours, precise), (theirs, lammps)):
            if baseline:
                axes.loglog(np.maximum(x, 1e-4), baseline / seconds, f"C{number}o", label=name)
                axes.loglog(shares, baseline / model, f"C{number}-", lw=1)
    label = "share that needs ACE (0 is drawn at 10⁻⁴)"
    ours.set(
        title=f"{count:,} {study.element} atoms; lines are equation 1",
        xlabel=label,
        ylabel="speed-up over our all-ACE",
    )
    theirs.set(title="An estimate", xlabel=label, ylabel="speed-up over LAMMPS's all-ACE")
    ours.legend(fontsize="small")
    study.save("speedup", figure, results)


if __name__ == "__main__":
    main()
