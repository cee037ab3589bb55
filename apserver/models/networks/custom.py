"""A user's own model: a class that gives each atom's energy from bond vectors, in PyTorch."""

import inspect
import tempfile
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from ase.data import atomic_numbers

from apserver.errors import InputError
from apserver.models.networks import trials
from apserver.models.networks.graph import Finder, Graph
from apserver.models.networks.libraries import summary
from apserver.models.networks.network import Slopes, Tensor, as_array, torch, torch_settings
from apserver.models.networks.opaque import LONGEST_REACH, Opaque, is_usable_reach
from apserver.models.networks.source import NetworkFiles
from apserver.runtime.arrays import Ints


class CustomNetwork(Opaque):
    """A user's own model."""

    def __init__(self, source: NetworkFiles, device: str) -> None:
        super().__init__(source, device)
        assert source.code is not None
        self.chosen_head([])
        self._path, name, text = source.code
        module = types.ModuleType(__name__)  # dataclasses look their module up by name
        module.__file__ = str(self._path)
        with self._blamed():
            exec(compile(text, self._path, "exec"), vars(module))
        if not inspect.isclass(kind := getattr(module, name, None)):
            raise InputError(f"{self._path} has no class {name}. Correct the name after the colon.")
        with self._blamed(), torch_settings(1, self.dtype), tempfile.TemporaryDirectory() as folder:
            # A copy, since a worker that starts late must not read a file that has changed.
            copies = [Path(folder) / source.path.name] if source.path else []
            for copy in copies:
                copy.write_bytes(source.content)
            self._own: Any = kind(*copies)
            if isinstance(self._own, torch.nn.Module):
                self._own.to(self.device, self.dtype).eval().requires_grad_(False)
        self._read_declarations()
        if not trials.keeps_to_reach(self):
            raise self.too_far(
                self.reach,
                "Raise `layers`, or sum each bond's terms on the atom that it starts at. A model "
                "with no finite reach cannot be mixed.",
            )
        self.measure()

    def graph(self, finder: Finder, centres: Ints, most_edges: float) -> tuple[Ints, Graph] | None:
        return finder.by_hops(centres, self._layers, most_edges)

    def differentiate(self, graph: Graph, weights: Tensor) -> Slopes:
        arrays = graph.numbers, graph.starts, graph.ends
        vectors, count = self.tensor(graph.vectors).requires_grad_(), len(graph.numbers)
        with self._blamed():
            energies = self._own.energies(*map(self.tensor, arrays), vectors)
        if not torch.is_tensor(energies) or energies.shape != (count,):
            found = tuple(energies.shape) if torch.is_tensor(energies) else type(energies).__name__
            raise self._error(
                f"`energies` returned {found} for {count} atoms. Mixing needs per-atom energies: "
                f"return a tensor of shape ({count},)."
            )
        if energies.dtype != self.dtype:
            raise self._error(
                f"`energies` returned {energies.dtype}, and precise.dtype asks for {self.dtype}. "
                "Keep the type of `vectors`."
            )
        energies, by_edge = energies[: len(weights)], None
        with self._blamed():
            if energies.requires_grad:
                (by_edge,) = torch.autograd.grad(energies @ weights, vectors, allow_unused=True)
        if by_edge is None and len(vectors):
            raise self._error(
                "its energies have no gradient by `vectors`. Compute them with PyTorch alone, "
                "without `detach` or NumPy."
            )
        return Slopes(as_array(energies), as_array(vectors if by_edge is None else by_edge))

    def _read_declarations(self) -> None:
        elements, cutoff = (getattr(self._own, key, None) for key in ("elements", "cutoff"))
        layers = getattr(self._own, "layers", 1)
        if not callable(getattr(self._own, "energies", None)):
            raise self._error("it has no method `energies`. Mixing needs per-atom energies.")
        if not (
            isinstance(elements, list | tuple)
            and elements
            and all(isinstance(each, str) and atomic_numbers.get(each) for each in elements)
        ):
            raise self._error(f'`elements` is {elements!r}. Give symbols, such as ("Cu", "Ni").')
        if not isinstance(layers, Integral) or layers < 1:
            raise self._error(f"`layers` is {layers!r:.80}. Give a whole number, 1 or more.")
        if not (isinstance(cutoff, Real) and is_usable_reach(int(layers) * float(cutoff))):
            raise self._error(
                f"`cutoff` is {cutoff!r}. Mixing needs a finite reach: give a number in Å, so that "
                f"`layers` times `cutoff` is above 0 and at most {LONGEST_REACH:g}."
            )
        self.numbers = [atomic_numbers[element] for element in elements]
        self._layers, self.cutoff = int(layers), float(cutoff)
        self.reach = self._layers * self.cutoff

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.name}: {problem}")

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(self._path)]
            place = f" on line {lines[-1]}" if lines else ""
            raise self._error(f"{summary(error)}{place}. Correct the class.") from None


load = CustomNetwork
