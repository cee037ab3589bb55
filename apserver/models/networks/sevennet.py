"""SevenNet's checkpoints.

Park, Kim, Hwang and Han, doi:10.1021/acs.jctc.4c00190 (2024).
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from apserver.models.networks import trials
from apserver.models.networks.convolution import Convolution
from apserver.models.networks.graph import Graph
from apserver.models.networks.layered import Block, Layered
from apserver.models.networks.libraries import library
from apserver.models.networks.network import Tensor, as_array, torch
from apserver.models.networks.source import NetworkFiles
from apserver.runtime.arrays import Floats

KEY = library("sevenn._keys")
util = library("sevenn.util")
published_names, published_path = util.get_available_pretrained_models, util.pretrained_name_to_path


class SevenNet(Layered):
    """A SevenNet model. Its modules pass one dictionary along, and only convolutions have edges."""

    def __init__(self, source: NetworkFiles, device: str) -> None:
        super().__init__(source, device)
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "checkpoint.pth").write_bytes(source.content)
            model = util.load_checkpoint(str(path)).build_model()
        model.set_is_batch_data(False)
        model.delete_module_by_key("force_output")
        model.to(self.device).eval().requires_grad_(False)
        self._modules = modules = dict(model.named_children())
        self.numbers = sorted(model.type_map)
        self._types = model.z_to_onehot_tensor.to(self.device)
        modes = model.modal_map or {}
        head = self.chosen_head(list(modes))
        self._mode = torch.tensor(list(modes.values())[head] if modes else 0, device=self.device)
        self._mode_count = len(modes)
        names = list(modules)
        products = [modules[name].convolution for name in names if name.endswith("_convolution")]
        layers = len(products)
        last = names.index(f"{layers - 1}_equivariant_gate")
        self._readout = names[last + 1 : names.index("reduce_total_enegy")]
        self.set_layers(layers, model.cutoff, 2 * max(each.irreps_in1.dim for each in products))
        graph = trials.crystal(self)
        expected = self._as_sevennet_does(
            model.float(), graph, list(modes)[head] if modes else None
        )
        model.to(self.dtype)
        self._convolutions = [Convolution(each, self.dtype, self.device) for each in products]
        trials.check_against_library(self, graph, expected)

    def embed(self, numbers: Tensor) -> Tensor:
        kinds, kind_of = numbers.unique(return_inverse=True)
        data = self._atoms(kinds)
        data[KEY.NODE_FEATURE] = data[KEY.NODE_ATTR]
        self._run(data, "onehot_to_feature_x")
        return self._before_convolution(0, data)[kind_of]

    def layer(self, index: int, features: Tensor, block: Block) -> tuple[Tensor, Tensor]:
        """A layer here begins at a convolution, so that no atom's own work is done twice."""
        own, convolution = self._modules[f"{index}_convolution"], self._convolutions[index]
        edges = self._modules["edge_embedding"]({KEY.EDGE_VEC: block.vectors})
        weights = own.weight_nn(edges[KEY.EDGE_EMBEDDING])
        sums = convolution(features[:, : convolution.width], edges[KEY.EDGE_ATTR], weights, block)
        data = self._atoms(block.numbers[: block.size])
        data[KEY.NODE_FEATURE] = sums / own.denominator
        data[KEY.SELF_CONNECTION_TEMP] = features[: block.size, convolution.width :]
        steps = "self_interaction_2", "self_connection_outro", "equivariant_gate"
        self._run(data, *(f"{index}_{step}" for step in steps))
        if index + 1 < self.layers:
            return self._before_convolution(index + 1, data), features.new_zeros(block.size)
        self._run(data, *self._readout)
        return data[KEY.NODE_FEATURE], data[KEY.ATOMIC_ENERGY].flatten()

    def _before_convolution(self, index: int, data: dict[str, Any]) -> Tensor:
        """Return what each atom sends, and then what it keeps."""
        self._run(data, f"{index}_self_connection_intro", f"{index}_self_interaction_1")
        return torch.cat([data[KEY.NODE_FEATURE], data[KEY.SELF_CONNECTION_TEMP]], 1)

    def _atoms(self, numbers: Tensor) -> dict[str, Any]:
        """SevenNet's own one-hot codes are always float32."""
        one_hot, types = torch.nn.functional.one_hot, self._types[numbers]
        codes = one_hot(types, self._modules["onehot_idx_to_onehot"].num_classes)
        data = {KEY.ATOM_TYPE: types, KEY.NODE_ATTR: codes.to(self.dtype)}
        if self._mode_count:
            data[KEY.MODAL_TYPE] = self._mode
            data[KEY.MODAL_ATTR] = one_hot(self._mode, self._mode_count)
        return data

    def _as_sevennet_does(self, model: Any, graph: Graph, mode: str | None) -> Floats:
        data = library("sevenn.atom_graph_data").AtomGraphData(
            self.tensor(graph.numbers), self.tensor(np.stack([graph.starts, graph.ends]))
        )
        data[KEY.ATOMIC_NUMBERS], data[KEY.DATA_MODALITY] = data.x, mode
        data[KEY.EDGE_VEC] = self.tensor(graph.vectors).float()
        with torch.no_grad():
            return as_array(model(data)[KEY.ATOMIC_ENERGY].flatten())

    def _run(self, data: dict[str, Any], *names: str) -> None:
        for name in names:
            self._modules[name](data)


load = SevenNet
