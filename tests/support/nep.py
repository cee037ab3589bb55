"""Small NEP models with random parameters, and calorine's answers."""

import numpy as np

UNIVERSAL = 0.18175, 3.1998, 0.50986, 0.94229, 0.28022, 0.4029, 0.02817, 0.20162


def write_nep(
    path,
    elements=("Al", "Ni"),
    *,
    is_newer=False,
    cutoff="5.5 4.2 99 99",
    l_max="4 2 1",
    ann=(7, 0),
    zbl=None,
    n_max=(3, 2),
    basis=(6, 5),
):
    """Either layout gives the same model, but for the newer one's reference energies."""
    random, count, (lmax, *flags) = np.random.default_rng(0), len(elements), l_max.split()
    inputs = n_max[0] + 1 + (n_max[1] + 1) * (int(lmax) + sum(flag != "0" for flag in flags))
    own = (inputs + 1) * ann[0] + (ann[0] + 1) * ann[1] + (ann[1] or ann[0])
    networks = np.random.default_rng(1).normal(0, 0.4, count * own + 1)
    pairs = [
        random.normal(0, 0.3, (count, count, n + 1, k + 1))
        for n, k in zip(n_max, basis, strict=True)
    ]
    pairs = [(each if is_newer else each.transpose(2, 3, 0, 1)).ravel() for each in pairs]
    blocks = {"parameters": np.concatenate([networks, *pairs])}
    blocks["q_scaler"] = random.uniform(0.1, 0.5, inputs)
    if zbl == "0 0":
        rows = random.uniform(0.9, 1.1, (count * (count + 1) // 2, 10))
        blocks["zbl_parameters"] = (rows * (1.2, 2.4, *UNIVERSAL)).ravel()
    name = "nep" if is_newer else "nep4_zbl" if zbl else "nep4"
    lines = [f"{name} {count} {' '.join(elements)}"]
    lines += ["format_version 1", "model nep  # a comment"] * is_newer + [f"zbl {zbl}"] * bool(zbl)
    lines += f"cutoff {cutoff}", "n_max {} {}".format(*n_max), "basis_size {} {}".format(*basis)
    lines += f"l_max {l_max}", f"{'ann' if is_newer else 'ANN'} {ann[0]} {ann[1]}"
    lines += ["energy_reference " + " ".join(str(-1.5 - k) for k in range(count))] * is_newer
    for name, values in blocks.items():
        lines += [f"@ {name} {len(values)}"] * is_newer + [f"{value:15.7e}" for value in values]
    path.write_text("\n".join(lines) + "\n")
    return path


def calorine_results(path, atoms):
    """Return each atom's energy, the forces and the virial."""
    from calorine.calculators import CPUNEP  # slow to import

    atoms = atoms.copy()
    atoms.calc = CPUNEP(str(path))
    virial = -atoms.get_stress(voigt=False) * atoms.get_volume()
    return atoms.get_potential_energies(), atoms.get_forces(), virial
