"""The sum over neighbours of an e3nn tensor product, without a message for each edge.

For each path and channel u, with the features x, harmonics Y and radial weights w,

    out_iuc = Σ_ab C_abc Σ_j (w_iju x_jua) Y_ijb

The sum over j is a product of matrices. The coupling C is then applied once for each atom, where
e3nn applies it to each edge.
"""

from typing import Any, NamedTuple

from apserver.models.networks.layered import Block
from apserver.models.networks.network import Tensor, torch


class _Path(NamedTuple):
    """One path of a tensor product."""

    feature: int  # which irrep of each input, and of the output
    harmonic: int
    output: int
    coupling: Tensor  # (c, b × a)


class Convolution:
    """A tensor product of features and harmonics, summed over each atom's edges."""

    def __init__(self, product: Any, dtype: Any, device: Any) -> None:
        features, harmonics, paths = product.irreps_in1, product.irreps_in2, product.instructions
        if (
            any(path.connection_mode != "uvu" or not path.has_weight for path in paths)
            or any(count != 1 for count, _ in harmonics)
            or sorted(path.i_out for path in paths) != list(range(len(product.irreps_out)))
        ):
            raise ValueError("its convolution is of an unknown form")
        self.width: int = features.dim
        self._shapes = [(count, irrep.dim) for count, irrep in features]
        self._harmonics = [irrep.dim for _, irrep in harmonics]
        self._channels = [features[path.i_in1].mul for path in paths]
        like = torch.zeros((), dtype=dtype, device=device)
        self._paths = [
            _Path(path.i_in1, path.i_in2, path.i_out, self._coupling(product, k, like))
            for k, path in enumerate(paths)
        ]

    def __call__(
        self, features: Tensor, harmonics: Tensor, weights: Tensor, block: Block
    ) -> Tensor:
        """Features are by node, and harmonics and weights by edge. Return (block.size, outputs)."""
        edges, is_edge = _rows(block)
        ends = block.ends[edges].flatten()
        parts = features.split([count * size for count, size in self._shapes], 1)
        sent = [
            part.unflatten(1, shape).mT.contiguous().index_select(0, ends)  # (edges, a, u)
            for part, shape in zip(parts, self._shapes, strict=True)
        ]
        by_degree = (harmonics[edges] * is_edge[..., None]).mT.split(self._harmonics, 1)
        if edges.numel() != len(weights):
            weights = weights.index_select(0, edges.flatten())
        outputs = {}
        for path, weight in zip(self._paths, weights.split(self._channels, 1), strict=True):
            weighted = (sent[path.feature] * weight[:, None]).flatten(1).unflatten(0, edges.shape)
            sums = (by_degree[path.harmonic] @ weighted).view(block.size, -1, weight.shape[1])
            outputs[path.output] = (sums.mT @ path.coupling.T).flatten(1)
        return torch.cat([outputs[k] for k in range(len(outputs))], 1)

    def _coupling(self, product: Any, index: int, like: Tensor) -> Tensor:
        """Ask the product itself, since signs and norms differ between versions of e3nn."""
        path = product.instructions[index]
        a, b = self._shapes[path.i_in1][1], self._harmonics[path.i_in2]
        pairs = torch.arange(a * b)
        inputs = product.irreps_in1, product.irreps_in2
        features, harmonics = (like.new_zeros(a * b, irreps.dim) for irreps in inputs)
        weights = like.new_zeros(a * b, product.weight_numel)
        features[pairs, inputs[0].slices()[path.i_in1].start + pairs % a] = 1
        harmonics[pairs, inputs[1].slices()[path.i_in2].start + pairs // a] = 1
        weights[:, sum(self._channels[:index])] = 1
        output = product(features, harmonics, weights)
        first, c = (
            product.irreps_out.slices()[path.i_out].start,
            product.irreps_out[path.i_out].ir.dim,
        )
        return output[:, first : first + c].T.contiguous()


def _rows(block: Block) -> tuple[Tensor, Tensor]:
    """Return each atom's edges as a row, padded with edge 0, and which of them are real."""
    atoms = torch.arange(block.size + 1, device=block.starts.device)
    firsts = torch.searchsorted(block.starts, atoms)  # unlike a count, it does not wait for a GPU
    columns = torch.arange(block.widest, device=atoms.device)
    is_edge = columns < firsts.diff()[:, None]
    return (firsts[:-1, None] + columns) * is_edge, is_edge
