"""Models that were exported for metatomic, such as PET."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from apserver.errors import InputError
from apserver.models.networks import trials
from apserver.models.networks.graph import Finder, Graph
from apserver.models.networks.libraries import library
from apserver.models.networks.network import Slopes, Tensor, as_array, torch
from apserver.models.networks.opaque import LONGEST_REACH, Opaque, is_usable_reach
from apserver.models.networks.own_bonds import bond_gradient, watch_gathers
from apserver.models.networks.source import NetworkFiles
from apserver.runtime.arrays import Flags, Ints

metatomic, metatensor = library("metatomic.torch"), library("metatensor.torch")
SPARE_HOPS = 2  # by which the declared range is widened, if the model needs it
PAIR = ["first_atom", "second_atom", "cell_shift_a", "cell_shift_b", "cell_shift_c"]


class Metatomic(Opaque):
    """A model that was exported for metatomic."""

    def __init__(self, source: NetworkFiles, device: str) -> None:
        super().__init__(source, device)
        assert source.path is not None
        extensions = source.path.parent / "extensions"
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "model.pt").write_bytes(source.content)
            model = metatomic.load_atomistic_model(
                path, extensions if extensions.is_dir() else None
            )
        capabilities = model.capabilities()
        self._output = self._energy_output(capabilities.outputs)
        self.reach = capabilities.engine_interaction_range("angstrom")
        if not is_usable_reach(self.reach):
            raise InputError(
                f"{self.name} has an interaction range of {self.reach:g} Å. Mixing needs a finite "
                f"reach, above 0 and at most {LONGEST_REACH:g} Å. Choose a short-ranged model."
            )
        if inputs := model.requested_inputs(use_new_names=True):
            raise InputError(
                f"{self.name} needs {', '.join(inputs)} as well as the atoms, which apserver does "
                "not have. Choose a model without such inputs."
            )
        self.numbers = sorted(number for number in capabilities.atomic_types if 0 < number <= 118)
        self._lists = model.requested_neighbor_lists()
        cutoffs = [options.engine_cutoff("angstrom") for options in self._lists]
        self.cutoff = max(cutoffs, default=self.reach)
        self.reach = max(self.reach, self.cutoff)
        self._model = model.to(self.device, self.dtype)
        for parameter in model.parameters():
            parameter.requires_grad_(False)
        self._prunes = _prunes_bonds(model)
        self._find_true_reach()
        self.measure()

    def graph(self, finder: Finder, centres: Ints, most_edges: float) -> tuple[Ints, Graph] | None:
        if not self._prunes:
            return finder.by_reach(centres, self.reach, most_edges)
        # Grow the graph until each atom that the centres feel has all its neighbours. An atom
        # that lacks some keeps longer bonds and not shorter ones, so none is overlooked.
        marked = finder.within(centres, self.cutoff)
        while found := finder.among(centres, marked, most_edges):
            slots, graph = found
            if not (finder.within(slots, self.cutoff) & ~marked).any():
                break
            needed = finder.within(slots[self._felt(graph)], self.cutoff)
            if not (needed & ~marked).any():
                break
            marked |= needed
        return found

    def _felt(self, graph: Graph) -> Flags:
        """Mark the nodes on which the centres' energies depend."""
        weights = np.random.default_rng(0).uniform(1, 2, graph.within[0])  # so that none cancel
        slopes = self.slopes(graph, weights, torch.get_num_threads())
        is_felt, is_used = np.arange(len(graph.numbers)) < len(weights), slopes.by_edge.any(axis=1)
        is_felt[graph.starts[is_used]] = is_felt[graph.ends[is_used]] = True
        return is_felt if slopes.by_position is None else is_felt | slopes.by_position.any(axis=1)

    def differentiate(self, graph: Graph, weights: Tensor) -> Slopes:
        """A model may take its bonds from the lists, or from the positions and the cell."""
        centred = graph.positions - graph.positions[0]  # for the sake of float32
        leaves = [
            self.tensor(each).requires_grad_() for each in (graph.vectors, centred, np.eye(3))
        ]
        vectors, positions, strain = leaves
        system = metatomic.System(
            self.tensor(graph.numbers).int(),
            positions @ strain,
            self.tensor(graph.cell) @ strain,
            torch.tensor(graph.cell.any(axis=1), device=self.device),
        )
        lists = self._add_lists(system, graph, vectors)
        energies = self._energies(system, len(weights))
        total, found = energies @ weights, [None] * 3
        gathered = watch_gathers(total, [len(edges) for edges in lists])
        if total.requires_grad:
            found = torch.autograd.grad(total, leaves, allow_unused=True)
        by_edge, by_position, by_strain = (
            np.zeros(leaf.shape) if each is None else as_array(each)
            for leaf, each in zip(leaves, found, strict=True)
        )
        if by_position.any() or by_strain.any():
            own = bond_gradient(graph, lists, gathered, by_position, by_strain, self.rounding)
            if own is None:
                return Slopes(as_array(energies), by_edge, by_position, by_strain)
            by_edge += own
        return Slopes(as_array(energies), by_edge)

    def _find_true_reach(self) -> None:
        """PET reads out messages that have come back along its edges, and leaves that hop out."""
        declared = self.reach
        if self._prunes:  # no trial can find the longest of its bonds, which a sparse place has
            self.reach = declared + SPARE_HOPS * self.cutoff
            return
        for hops in range(SPARE_HOPS + 1):
            self.reach = declared + hops * self.cutoff
            if trials.keeps_to_reach(self):
                return
        raise self.too_far(
            declared, "Export it with its true interaction_range, if that is finite."
        )

    def _energy_output(self, outputs: dict[str, Any]) -> str:
        """A variant, as in energy/r2scan, is a head. Plain `energy` is the model's own default."""
        names = [name for name in outputs if name.partition("/")[0] == "energy"]
        if "energy" in names and self._head is None:
            names = ["energy"]
        if names:
            name = names[self.chosen_head([name.rpartition("/")[2] for name in names])]
            if outputs[name].sample_kind == "atom":
                return name
        raise InputError(
            f"{self.name} gives no per-atom energies, and mixing weighs each atom's own. Choose a "
            "model whose energy output is per atom."
        )

    def _energies(self, system: Any, count: int) -> Tensor:
        atoms = torch.arange(count, dtype=torch.int32, device=self.device)
        options = metatomic.ModelEvaluationOptions(
            length_unit="angstrom",
            outputs={self._output: metatomic.ModelOutput(unit="eV", sample_kind="atom")},
            selected_atoms=metatensor.Labels(
                ["system", "atom"], torch.stack([0 * atoms, atoms], 1)
            ),
        )
        block = self._model([system], options, False)[self._output].block()
        given, order = block.samples.column("atom").sort()
        if not torch.equal(given[:count], atoms):
            raise InputError(f"{self.name} left out the energies of some atoms. Export it anew.")
        if block.values.dtype != self.dtype:
            raise InputError(
                f"{self.name} computes in {block.values.dtype}, whatever it is given. Set "
                f'precise.dtype = "{str(block.values.dtype).removeprefix("torch.")}".'
            )
        return block.values[order[:count], 0]

    def _add_lists(self, system: Any, graph: Graph, vectors: Tensor) -> list[Ints]:
        """Return the edges of each list."""
        starts, ends, labels = graph.starts, graph.ends, metatensor.Labels
        beyond = graph.vectors - graph.positions[ends] + graph.positions[starts]
        shifts = np.rint(beyond @ np.linalg.pinv(graph.cell)).astype(np.int64)
        first_sign = np.sign(np.column_stack([ends - starts, shifts])) @ [8, 4, 2, 1]
        lengths, lists = np.linalg.norm(graph.vectors, axis=1), []
        for options in self._lists:
            is_near = lengths < options.engine_cutoff("angstrom")
            lists.append(edges := np.flatnonzero(is_near & (options.full_list | (first_sign > 0))))
            pairs = self.tensor(np.column_stack([starts, ends, shifts])[edges]).int()
            block = metatensor.TensorBlock(
                vectors[self.tensor(edges), :, None],
                labels(PAIR, pairs, assume_unique=True),
                [labels.range("xyz", 3).to(self.device)],
                labels.range("distance", 1).to(self.device),
            )
            system.add_neighbor_list(options, block)
        return lists


def _prunes_bonds(model: Any) -> bool:
    """PET may shorten each atom's cutoff until it has about so many neighbours."""
    return any(getattr(each, "num_neighbors_adaptive", None) for each in model.modules())


load = Metatomic
