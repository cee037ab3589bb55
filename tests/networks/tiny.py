"""Tiny networks with random weights, built by the real libraries, and those libraries' results."""

import importlib.util
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytest
from ase.neighborlist import neighbor_list
from support.systems import copper, sheared

from apserver.models.networks.libraries import quietly
from apserver.models.options import ModelOptions
from apserver.models.registry import find_model

CUTOFF = 3.2  # Å: the nearest neighbours of copper
NUMBERS = [28, 29, 79]
MODULES = {
    "custom": "torch",
    "sevennet": "sevenn",
    "mace": "mace",
    "metatomic": "metatomic_ase",
    "pet": "metatrain",
}


class Tiny(NamedTuple):
    name: str  # for precise.file
    keys: dict[str, Any]
    model: Any
    calculator: Any  # a function that makes the library's own

    def with_keys(self, **keys):
        return load(self.name, **self.keys, **keys)


def load(name, **keys):
    return find_model(str(name), Path("test.toml"), "precise.file", "precise", ModelOptions(**keys))


def need(family):
    """APSERVER_TEST_NETWORKS lists the families to test, as in CI. By default, those installed."""
    if (listed := os.environ.get("APSERVER_TEST_NETWORKS")) is not None:
        if family not in listed.split():
            pytest.skip(f"{family} is not in APSERVER_TEST_NETWORKS")
    elif importlib.util.find_spec(MODULES[family]) is None:
        pytest.skip(f"needs {MODULES[family]}")
    elif family == "sevennet" and version("e3nn").startswith("0.4"):
        pytest.skip("MACE has brought an e3nn that SevenNet refuses")


def alloy(size, pbc=True):
    atoms = sheared(copper(size, 0.08))
    atoms.numbers[::3], atoms.pbc = 28, pbc
    return atoms


def build(name, folder):
    family, _, variant = name.partition("-")
    need(family)
    with quietly():
        import torch

        torch.manual_seed(0)
        file, keys, calculator = BUILDERS[family](folder / name, variant)
    return Tiny(str(file), keys, load(file, **keys), calculator)


def library_results(calculator, atoms):
    """Return the energies, forces and virial."""
    with quietly():
        atoms = atoms.copy()
        atoms.calc = calculator()
        energies = atoms.get_potential_energies()
        return energies, atoms.get_forces(), -atoms.get_volume() * atoms.get_stress(voigt=False)


def _sevennet(path, variant):
    import sevenn
    import torch
    from sevenn._const import DEFAULT_E3_EQUIVARIANT_MODEL_CONFIG
    from sevenn.calculator import SevenNetCalculator
    from sevenn.model_build import build_E3_equivariant_model
    from sevenn.util import chemical_species_preprocess

    config = dict(DEFAULT_E3_EQUIVARIANT_MODEL_CONFIG)
    config |= {"cutoff": CUTOFF, "channel": 4, "lmax": 1, "num_convolution_layer": 3}
    config |= chemical_species_preprocess(["Ni", "Cu", "Au"])
    config |= {"shift": [-1.0, -2.0, -3.0], "scale": [30.0, 20.0, 10.0], "conv_denominator": 2.0}
    config |= {"version": sevenn.__version__, "weight_nn_hidden_neurons": [8]}
    head = "second" if variant == "heads" else None
    if head:
        config |= {"use_modality": True, "_modal_map": {"first": 0, "second": 1}}
        config |= {"_number_of_modalities": 2, "use_modal_self_inter_intro": True}
        config |= {"use_modal_wise_shift": True, "use_modal_wise_scale": False}
        config |= {"shift": [[-1.0, -2.0, -3.0], [-4.0, -5.0, -6.0]], "num_convolution_layer": 2}
    state = build_E3_equivariant_model(config).state_dict()
    torch.save({"config": config, "model_state_dict": state}, path)
    return path, {"head": head} if head else {}, lambda: SevenNetCalculator(path, modal=head)


def sevennet_in_float64(path, atoms, weights):
    """Evaluate SevenNet's own forward pass whole. Return the energies and weighted forces."""
    import torch
    from sevenn import _keys as key
    from sevenn.atom_graph_data import AtomGraphData
    from sevenn.util import load_checkpoint

    with quietly():
        model = load_checkpoint(str(path)).build_model().double()
    model.set_is_batch_data(False)
    model.delete_module_by_key("force_output")

    def to_double(module, inputs, data):
        data[key.NODE_FEATURE] = data[key.NODE_ATTR] = data[key.NODE_ATTR].double()

    model.onehot_idx_to_onehot.register_forward_hook(to_double)
    i, j, shifts = map(torch.tensor, neighbor_list("ijS", atoms, model.cutoff))
    positions = torch.tensor(atoms.positions, requires_grad=True)
    data = AtomGraphData(torch.tensor(atoms.numbers), torch.stack([i, j]))
    data[key.ATOMIC_NUMBERS] = data.x
    data[key.EDGE_VEC] = positions[j] - positions[i] + shifts.double() @ torch.tensor(atoms.cell[:])
    energies = model(data)[key.ATOMIC_ENERGY].flatten()
    (energies @ torch.tensor(weights)).backward()
    return energies.detach().numpy(), -positions.grad.numpy()


def _mace(path, variant):
    import torch
    from mace import modules
    from mace.calculators import MACECalculator

    o3 = importlib.import_module("e3nn.o3")  # only MACE makes it importable
    first, later = {
        "": ("", "Residual"),
        "heads": ("Density", "DensityResidual"),
        "unscaled": ("ResidualNonLinear", "ResidualNonLinear"),
    }[variant]
    heads = ["first", "second"] if variant == "heads" else ["Default"]
    keys = {
        "r_max": CUTOFF,
        "num_bessel": 4,
        "num_polynomial_cutoff": 5,
        "max_ell": 1,
        "interaction_cls_first": getattr(modules, f"RealAgnostic{first}InteractionBlock"),
        "interaction_cls": getattr(modules, f"RealAgnostic{later}InteractionBlock"),
        "num_interactions": 2,
        "num_elements": 3,
        "hidden_irreps": o3.Irreps("4x0e + 4x1o"),
        "MLP_irreps": o3.Irreps("4x0e"),
        "atomic_energies": -np.arange(3.0 * len(heads)).reshape(len(heads), 3),
        "avg_num_neighbors": 0.5,
        "atomic_numbers": NUMBERS,
        "correlation": 2,
        "gate": torch.nn.functional.silu,
        "radial_MLP": [8],
        "heads": heads,
        "pair_repulsion": True,
        "distance_transform": "Agnesi" if variant == "heads" else "None",
        "apply_cutoff": variant != "unscaled",
        "use_last_readout_only": variant == "unscaled",
    }
    if variant == "unscaled":
        model = modules.MACE(**keys)
    else:
        model = modules.ScaleShiftMACE([2.0, 3.0][: len(heads)], [0.1, 0.2][: len(heads)], **keys)
    torch.save(model, path)
    own = {"head": "second"} if variant == "heads" else {}
    return path, own, lambda: MACECalculator(str(path), default_dtype="float64", **own)


def export_metatomic(path, variant="", reach=2 * CUTOFF, sample_kind="atom"):
    import metatomic.torch as mta
    from networks.for_metatomic import TwoHops

    in_nm = variant == "nm"
    scale = 0.1 if in_nm else 1.0
    capabilities = mta.ModelCapabilities(
        outputs={"energy": mta.ModelOutput(unit="meV" if in_nm else "eV", sample_kind=sample_kind)},
        atomic_types=NUMBERS,
        interaction_range=reach * scale,
        length_unit="nm" if in_nm else "angstrom",
        supported_devices=["cpu"],
        dtype="float64",
    )
    module = TwoHops(CUTOFF * scale, variant, 1000.0 if in_nm else 1.0).double().eval()
    mta.AtomisticModel(module, mta.ModelMetadata(), capabilities).save(str(path))


def _metatomic(path, variant):
    from metatomic_ase import MetatomicCalculator

    export_metatomic(path := path.with_suffix(".pt"), variant)
    return path, {}, lambda: MetatomicCalculator(str(path))


def _pet(path, variant):
    import torch
    from metatomic_ase import MetatomicCalculator
    from metatrain.pet import PET
    from metatrain.utils.architectures import get_default_hypers
    from metatrain.utils.data import DatasetInfo
    from metatrain.utils.data.target_info import get_energy_target_info

    hypers = get_default_hypers("pet")["model"]
    hypers |= dict.fromkeys(("d_pet", "d_head", "d_node", "d_feedforward"), 8)
    hypers |= {"cutoff": CUTOFF, "num_heads": 1, "num_attention_layers": 1, "num_gnn_layers": 1}
    if variant == "adaptive":
        hypers |= {"cutoff": 5.5, "num_neighbors_adaptive": 8, "num_gnn_layers": 2}
    energy = get_energy_target_info("energy", {"quantity": "energy", "unit": "eV"})
    model = PET(hypers, DatasetInfo("angstrom", NUMBERS, {"energy": energy}))
    model.to(torch.float32).export().save(str(path := path.with_suffix(".pt")))
    return path, {}, lambda: MetatomicCalculator(str(path))


def _custom(path, variant):
    return f"{Path(__file__).parent / 'own_models.py'}:TwoLayers", {}, None


BUILDERS = {
    "custom": _custom,
    "sevennet": _sevennet,
    "mace": _mace,
    "metatomic": _metatomic,
    "pet": _pet,
}
