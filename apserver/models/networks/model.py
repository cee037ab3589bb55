"""A network as a model. This module needs no PyTorch."""

import math
from collections.abc import Callable, Iterator
from copy import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from apserver.errors import InputError
from apserver.geometry.border import ALONE, Border
from apserver.geometry.placement import Placement
from apserver.geometry.sums import SCALAR
from apserver.geometry.tally import AXES
from apserver.models.bond_lists import add_bond_forces, add_forces, claimed_jobs
from apserver.models.contract import Contribution, Evaluator, JobEvaluator, Model
from apserver.models.jobs import Jobs
from apserver.models.networks.graph import Finder, Graph
from apserver.models.networks.libraries import blamed, library, quietly
from apserver.models.networks.regions import halves, plan_regions
from apserver.models.networks.source import NetworkFiles
from apserver.models.options import NETWORKS
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team

if TYPE_CHECKING:
    from apserver.models.networks.network import Network, Slopes

LESS_MEMORY = "If it ran out of memory, lower precise.memory."
JOB_SECONDS = 3600.0  # of processor time for each GB that a job may fill

_loaded: "WeakValueDictionary[tuple[str, ...], Network]" = WeakValueDictionary()


class _Handle:
    """A network that each process loads when it first needs it. It pickles as its files."""

    def __init__(self, source: NetworkFiles, device: str) -> None:
        self.source, self.device = source, device
        self._network: Network | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Handle, (self.source, self.device)

    @property
    def network(self) -> "Network":
        if self._network is None:
            key = self.source.name, self.source.text, self.source.options.dtype, self.device
            self._network = _loaded[key] = _loaded.get(key) or self._load()
        return self._network

    def _load(self) -> "Network":
        source = self.source
        remedy = "Check the file, and that it suits the installed version of its library."
        with quietly(), blamed(f"cannot load {source.name} as {_kind(source)} model", remedy):
            from apserver.models.networks.network import torch, torch_settings

            module = library(f"apserver.models.networks.{source.backend}")
            # Building a network draws random weights, and the generator may be a user's.
            with torch_settings(1, torch.float32), torch.random.fork_rng([]):
                network: Network = module.load(source, self.device)
        return network


class NetworkModel(Model):
    """A network, as its files describe it."""

    is_cheap, is_network, cost = False, True, 1e-2

    def __init__(self, source: NetworkFiles) -> None:
        # The GPUs are left to the workers, so this machine needs none.
        self._handle = _Handle(source, "cpu")
        network = self._handle.network
        paths = [path for path in (source.code and source.code.path, source.path) if path]
        elements = tuple(chemical_symbols[number] for number in network.numbers)
        super().__init__(paths, source.text, elements, network.reach)
        self.path = Path(source.published) if source.published else self.path
        self.kind, self.backend = NETWORKS.get(source.backend, "custom"), source.backend
        self.bond_cutoff, self._has_atom_virials = network.cutoff, network.has_atom_virials
        self.rounding = network.rounding

    def check_device(self) -> None:
        _gpus(self._handle.source.options.device)

    def config_keys(self, name_of: Callable[[Path], str]) -> dict[str, str | float]:
        source = self._handle.source
        file = {"file": source.published or name_of(source.path)} if source.path else {}
        backend = f"{name_of(source.code.path)}:{source.code.name}" if source.code else self.backend
        return {**file, "backend": backend, **source.options.changed()}

    def _build(self, chosen: list[int]) -> Evaluator:
        numbers = np.array([atomic_numbers[self.elements[k]] for k in chosen])
        return NetworkEvaluator(self._handle, numbers, self.reach, self._has_atom_virials)


class NetworkEvaluator(JobEvaluator):
    """A network for one set of elements, whose jobs are whole regions."""

    is_threaded, is_thread_safe, may_refuse = True, False, True

    def __init__(self, handle: _Handle, numbers: Ints, reach: float, has_virials: bool) -> None:
        self._options = options = handle.source.options
        # Without a GPU here, the few atoms that this process evaluates itself stay on the CPU.
        has_gpu = options.device != "cpu" and _present_gpus(options.device)
        self._handle = _Handle(handle.source, options.device) if has_gpu else handle
        self._numbers, self.reach, self._threads = numbers, reach, 1
        self._has_atom_virials = has_virials
        self.is_offloaded = options.device != "cpu"
        self.longest_job = JOB_SECONDS * max(1.0, options.memory)

    def plan(self, placed: Placement, weights: Floats, jobs: Jobs, workers: int) -> int:
        return plan_regions(placed, weights, jobs, self.reach, workers)

    def workers_for(self, cores: int) -> int:
        return len(_gpus(self._options.device)) or 1

    def for_worker(self, index: int, cores: int) -> "NetworkEvaluator":
        other = copy(self)
        other._threads = cores
        if gpus := _gpus(self._options.device):
            other._handle = _Handle(self._handle.source, gpus[index % len(gpus)])
        return other

    def pace(self, cores: int, seat: int, seats: int) -> float:
        if not self.is_offloaded:
            return cores
        gpus = len(_present_gpus(self._options.device))
        return 1 / len(range(seat % gpus, seats, gpus)) if gpus else 0.0

    def check_atom_virials(self) -> None:
        if not self._has_atom_virials:
            raise self._no_atom_virials()

    def compute(
        self,
        placed: Placement,
        weights: Floats,
        team: Team,
        threads: int,
        atom_virials: bool = False,
        border: Border = ALONE,
    ) -> Contribution:
        if atom_virials:
            self.check_atom_virials()
        team.rest()
        own = copy(self)
        own._threads = min(threads, team.size)  # they share each job, and not the jobs
        return JobEvaluator.compute(own, placed, weights, team, threads, atom_virials)

    def evaluate(
        self,
        tickets: Ints,
        placed: Placement,
        jobs: Jobs,
        sums: Floats,
        virials: Floats,
        slot_virials: Floats,
    ) -> None:
        network = self._handle.network
        for job, centres, weights in claimed_jobs(tickets, jobs):
            virials[job] = 0.0
            for slots, graph, own in self._pieces(placed, centres, weights):
                if (np.linalg.norm(graph.vectors, axis=1) < placed.overlap[0]).any():
                    virials[job] = np.nan
                    break
                with blamed(f"{network.name} failed on {len(slots)} atoms", LESS_MEMORY):
                    slopes = network.slopes(graph, own, self._threads)
                virials[job] += self._deposit(slots, graph, slopes, sums, slot_virials)

    def _deposit(
        self, slots: Ints, graph: Graph, slopes: "Slopes", sums: Floats, slot_virials: Floats
    ) -> Floats:
        """Return the (6,) virial."""
        centres = slots[: len(slopes.energies)]
        sums[centres // LANES, SCALAR, centres % LANES] = slopes.energies
        starts, ends = slots[graph.starts], slots[graph.ends]
        add_bond_forces(starts, ends, graph.vectors, -slopes.by_edge, sums, slot_virials)
        by_strain = graph.vectors.T @ slopes.by_edge
        if slopes.by_position is not None and slopes.by_strain is not None:
            if slot_virials.size:
                raise self._no_atom_virials()
            add_forces(sums, slots, -slopes.by_position)
            by_strain += slopes.by_strain
        # A network that has only learnt to ignore rotations leaves a small torque.
        return -0.5 * (by_strain + by_strain.T)[AXES]

    def _no_atom_virials(self) -> InputError:
        return InputError(
            f"{self._handle.source.name} gives no per-atom virials, since its energy is no "
            "function of the bonds of its neighbour list. Ask only for the total."
        )

    def _pieces(
        self, placed: Placement, centres: Ints, weights: Floats
    ) -> Iterator[tuple[Ints, Graph, Floats]]:
        """Halve a region until each piece's graph fits the budget."""
        network, budget = self._handle.network, self._options.memory
        finder = Finder(placed, self._numbers, network.cutoff)
        with blamed(f"{network.name} failed", LESS_MEMORY), network.on_threads(self._threads):
            found = network.graph(finder, centres, 1e9 * budget / network.edge_bytes)
        if found:
            yield *found, weights
            return
        # Without this test, a budget that is too small would mean one evaluation for each atom.
        _, alone = network.graph(finder, centres[:1], math.inf) or (None, None)
        least = 0.0 if alone is None else 1e-9 * network.edge_bytes * len(alone.starts)
        if len(centres) == 1 or least > budget:
            raise InputError(
                f"{network.name} needs about {least:.2g} GB for the surroundings of a single atom, "
                f"and precise.memory is {budget:g}. Raise it to {3 * least:.2g} or more."
            )
        for half in halves(placed, centres):
            yield from self._pieces(placed, centres[half], weights[half])


def _kind(source: NetworkFiles) -> str:
    return f"a {NETWORKS[source.backend]}" if source.backend in NETWORKS else "a precise"


def _present_gpus(device: str) -> list[str]:
    """Return those of this machine that `device` stands for."""
    present = [f"cuda:{k}" for k in range(library("torch").cuda.device_count())]
    return [gpu for gpu in present if device in (gpu, "cuda")]


def _gpus(device: str) -> list[str]:
    if device == "cpu":
        return []
    if chosen := _present_gpus(device):
        return chosen
    raise InputError(
        f'precise.device is "{device}", but PyTorch finds '
        f"{', '.join(_present_gpus('cuda')) or 'no GPU'} here. Check its build and "
        'CUDA_VISIBLE_DEVICES, or choose "cpu".'
    )
