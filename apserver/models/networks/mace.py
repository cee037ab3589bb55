"""MACE's own model files.

Batatia, Kovács, Simm, Ortner and Csányi, NeurIPS 2022.
"""

import io
from functools import partial
from typing import Any

from apserver.errors import InputError
from apserver.models.networks import trials
from apserver.models.networks.graph import Graph
from apserver.models.networks.layered import Block, Layered
from apserver.models.networks.libraries import library
from apserver.models.networks.network import Tensor, as_array, torch, torch_settings
from apserver.models.networks.source import NetworkFiles
from apserver.runtime.arrays import Floats

modules = library("mace.modules")
# These use the elements only in a costly product that no neighbour needs.
PLAIN = (
    modules.RealAgnosticInteractionBlock,
    modules.RealAgnosticResidualInteractionBlock,
    modules.RealAgnosticDensityInteractionBlock,
    modules.RealAgnosticDensityResidualInteractionBlock,
)


def published_names() -> list[str]:
    return list(library("mace.calculators.foundations_models").mace_mp_urls)


def published_path(name: str) -> str:
    if name not in published_names():  # MACE would take it for an address
        raise ValueError("no model has that name")
    return str(library("mace.calculators.foundations_models").download_mace_mp_checkpoint(name))


class Mace(Layered):
    """A MACE model."""

    def __init__(self, source: NetworkFiles, device: str) -> None:
        super().__init__(source, device)
        model = _read_to_cpu(source.content)
        if type(model) not in (modules.MACE, modules.ScaleShiftMACE):
            raise InputError(
                f"{self.name} holds a {type(model).__name__}. Mixing needs per-atom energies with "
                "a finite reach, so give the .model file of a MACE or a ScaleShiftMACE."
            )
        if hasattr(model, "joint_embedding"):
            raise InputError(
                f"{self.name} needs {', '.join(model.embedding_specs)} as well as the atoms, so an "
                "atom's energy has no finite reach. Choose a model without such inputs."
            )
        self._model = model.to(self.device, self.dtype).eval().requires_grad_(False)
        self._head_index = self.chosen_head(list(getattr(model, "heads", [])))
        self.numbers = model.atomic_numbers.tolist()
        width = max(product.linear.irreps_out.dim for product in model.products)
        self.set_layers(len(model.interactions), float(model.r_max), width)
        expected = self._as_mace_does(graph := trials.crystal(self))
        for interaction in model.interactions:
            if type(interaction) in PLAIN:
                interaction.skip_tp.register_forward_pre_hook(_without_neighbours)
        trials.check_against_library(self, graph, expected)

    def embed(self, numbers: Tensor) -> Tensor:
        kinds, kind_of = numbers.unique(return_inverse=True)
        return self._model.node_embedding(self._one_hot(kinds))[kind_of]

    def layer(self, index: int, features: Tensor, block: Block) -> tuple[Tensor, Tensor]:
        model, size, codes = self._model, block.size, self._one_hot(block.numbers)
        # MACE's edges point from the sender to the atom that receives.
        edges, vectors = torch.stack([block.ends, block.starts]), -block.vectors
        bonds = vectors.norm(dim=1, keepdim=True), codes, edges, model.atomic_numbers
        radial, cutoff = model.radial_embedding(*bonds)
        interaction = model.interactions[index]
        # Told that the neighbours are LAMMPS's ghosts, it spends less on them. In a first layer
        # it exchanges nothing.
        message, kept = interaction(
            node_attrs=codes[:size] if type(interaction) in PLAIN else codes,
            node_feats=features,
            edge_attrs=model.spherical_harmonics(vectors),
            edge_feats=radial,
            edge_index=edges,
            cutoff=cutoff,
            first_layer=True,
            lammps_class=self,
            lammps_natoms=(size, len(codes) - size),
        )
        output = model.products[index](
            node_feats=message[:size],
            sc=None if kept is None else kept[:size],
            node_attrs=codes[:size],
        )
        return output, self._energy_terms(index, output, bonds)

    def _energy_terms(self, index: int, output: Tensor, bonds: tuple[Tensor, ...]) -> Tensor:
        model, size, head = self._model, len(output), self._head_index
        heads = torch.full((size,), head, device=self.device)
        terms, is_last = output.new_zeros(size), index == self.layers - 1
        if is_last or len(model.readouts) > 1:
            terms = model.readouts[-1 if is_last else index](output, heads)[:, head]
        if is_last and hasattr(model, "pair_repulsion"):
            terms = terms + model.pair_repulsion_fn(*bonds)[:size]
        if scaling := getattr(model, "scale_shift", None):
            terms = scaling(terms, heads) if is_last else terms * scaling.scale.flatten()[head]
        return terms + model.atomic_energies_fn(bonds[1][:size])[:, head] if is_last else terms

    def _one_hot(self, numbers: Tensor) -> Tensor:
        return (numbers[:, None] == self._model.atomic_numbers).to(self.dtype)

    def _as_mace_does(self, graph: Graph) -> Floats:
        count, tensor = len(graph.numbers), self.tensor
        positions, starts, ends = map(tensor, (graph.positions, graph.starts, graph.ends))
        shifts = positions[ends] - positions[starts] - tensor(graph.vectors)
        data = {
            "positions": positions,
            "node_attrs": self._one_hot(tensor(graph.numbers)),
            "edge_index": torch.stack([ends, starts]),
            "shifts": shifts,
            "cell": tensor(graph.cell),
            "pbc": torch.ones(1, 3, dtype=torch.bool, device=self.device),
            "batch": starts.new_zeros(count),
            "ptr": starts.new_tensor([0, count]),
            "head": starts.new_tensor([self._head_index]),
        }
        with torch_settings(1, self.dtype):
            return as_array(self._model(data, compute_force=False)["node_energy"])


def _read_to_cpu(content: bytes) -> Any:
    """e3nn 0.4.4 loads its compiled parts to the device that they were saved from."""
    load_script = torch.jit.load
    torch.jit.load = partial(load_script, map_location="cpu")
    try:
        return torch.load(io.BytesIO(content), map_location="cpu", weights_only=False)
    finally:
        torch.jit.load = load_script


def _without_neighbours(_: Any, inputs: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    features, codes = inputs
    return features[: len(codes)], codes


load = Mace
