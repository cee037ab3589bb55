"""A module for metatomic to export. TorchScript needs its annotations."""

# metatomic insists on the old spelling of the types.
# ruff: noqa: UP006, UP035, UP045
from typing import Dict, List, Optional

import torch
from metatensor.torch import Labels, TensorBlock, TensorMap
from metatomic.torch import ModelOutput, NeighborListOptions, System


class TwoHops(torch.nn.Module):
    """It uses a half list. Some variants take their bonds from the positions instead."""

    def __init__(self, cutoff: float, variant: str, unit: float):
        super().__init__()
        self.options = NeighborListOptions(cutoff, full_list=False, strict=True)
        self.cutoff, self.variant, self.unit = cutoff, variant, unit
        self.embedding, self.mixing = torch.nn.Embedding(80, 4), torch.nn.Linear(4, 4)

    def requested_neighbor_lists(self) -> List[NeighborListOptions]:
        return [self.options]

    def forward(
        self,
        systems: List[System],
        outputs: Dict[str, ModelOutput],
        selected_atoms: Optional[Labels],
    ) -> Dict[str, TensorMap]:
        system = systems[0]
        pairs = system.get_neighbor_list(self.options)
        i, j = pairs.samples.values[:, 0].long(), pairs.samples.values[:, 1].long()
        vectors, positions = pairs.values[:, :, 0], system.positions
        shifts = pairs.samples.values[:, 2:].to(vectors.dtype) @ system.cell
        if self.variant == "gathers":
            vectors = positions[j] - positions[i] + shifts
        if self.variant == "dense":
            vectors = (positions[None] - positions[:, None]).flatten(0, 1)
            vectors = vectors.gather(0, (i * len(system) + j)[:, None].expand(-1, 3)) + shifts
        taper = 10 * (1 - vectors.norm(2, 1, True) / self.cutoff) ** 3
        features = self.embedding(system.types.long())
        for _ in range(2):
            sent = self.mixing(features)
            sums = features.index_add(0, i, taper * sent[j]).index_add(0, j, taper * sent[i])
            features = torch.tanh(sums)
        if self.variant == "pooled":
            features = features + 1e-3 * features.mean(0)
        atoms = torch.arange(len(system), dtype=torch.int32)
        if selected_atoms is not None:
            atoms = selected_atoms.column("atom").flip(0)  # any order is allowed
        energies = self.unit * features.sum(1, keepdim=True)[atoms.long()]
        samples = Labels(["system", "atom"], torch.stack([0 * atoms, atoms], 1))
        zero = torch.zeros(1, 1, dtype=torch.int32)
        if outputs["energy"].sample_kind == "system":
            energies, samples = energies.sum(0, keepdim=True), Labels(["system"], zero)
        block = TensorBlock(energies, samples, [], Labels(["energy"], zero))
        return {"energy": TensorMap(Labels(["_"], zero), [block])}
