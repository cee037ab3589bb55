"""Classes as a user might write them: one that is sound, and the ways to go wrong."""

import math
import os
import time
from pathlib import Path

import torch


class TwoLayers(torch.nn.Module):
    elements, cutoff, layers = ("Ni", "Cu", "Au"), 3.2, 2

    def __init__(self, file=None):
        super().__init__()
        self.strength = 10.0 if file is None else float(file.read_text())
        self.mixing = torch.nn.Parameter(torch.cos(torch.arange(16.0)).view(4, 4))

    def taper(self, lengths):
        return (1 - lengths / self.cutoff) ** 3

    def energies(self, numbers, starts, ends, vectors):
        features = torch.sin(numbers[:, None] * vectors.new_tensor([1, 2, 3, 4]))
        taper = self.strength * self.taper(vectors.norm(dim=1, keepdim=True))
        for _ in range(2):
            sent = (features @ self.mixing)[ends]
            features = torch.tanh(features.index_add(0, starts, taper * sent))
        return features.sum(1)


class Slow(TwoLayers):
    """While the file $SLOW exists, it says so there, and keeps a core busy for two seconds."""

    def energies(self, *graph):
        if (flag := Path(os.environ["SLOW"])).exists():
            flag.write_text(str(os.getpid()))
            end = time.process_time() + 2
            while time.process_time() < end and flag.exists():
                pass
        return super().energies(*graph)


class Boastful(TwoLayers):
    layers = 1


class Endless(TwoLayers):
    cutoff = math.inf


class Pooled(TwoLayers):
    def energies(self, *graph):
        energies = super().energies(*graph)
        return energies + 1e-3 * energies.mean()


class TotalOnly(TwoLayers):
    def energies(self, *graph):
        return super().energies(*graph).sum()


class Detached(TwoLayers):
    def energies(self, *graph):
        return super().energies(*graph).detach()


class Single(TwoLayers):
    def energies(self, *graph):
        return super().energies(*graph).float()


class Misspelt(TwoLayers):
    elements = ("Copper",)


class Raising(TwoLayers):
    def energies(self, *graph):
        return 1 / 0


class HalfDetached(TwoLayers):
    def taper(self, lengths):
        return super().taper(lengths) * lengths.detach()


class Abrupt(TwoLayers):
    def taper(self, lengths):
        return super().taper(lengths) + 0.01
