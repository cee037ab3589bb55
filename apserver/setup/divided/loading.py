"""A loaded configuration whose steps are shared by all ranks. Only the first one has it."""

from contextlib import ExitStack

from apserver.formats.structure import Structure
from apserver.method.adaptive import AdaptivePotential
from apserver.method.divided.share import Share
from apserver.method.result import Result
from apserver.parallel.divided.crew import Crew, Kept
from apserver.runtime.arrays import Floats
from apserver.setup.audit.search import Search
from apserver.setup.defects import census_warnings
from apserver.setup.divided.search import DividedSearch
from apserver.setup.divided.station import Station
from apserver.setup.divided.whole import DividedPotential
from apserver.setup.inputs import Inputs
from apserver.setup.loading import Setup


class DividedSetup(Setup):
    def __init__(self, crew: Crew, station: Kept[Station], inputs: Inputs) -> None:
        self._crew, self._station, self.pool = crew, station, station.own.pool
        self._judge = _judge_on_ranks
        with ExitStack() as stack:
            self._load(stack, inputs, station.own.engine)

    def new_search(self) -> Search:
        return DividedSearch(self._crew, lambda adaptive: adaptive.share)

    def _potential_of(self, structure: Structure, held: Floats) -> AdaptivePotential:
        return DividedPotential(self._crew, self._station, structure, self.config.switching, held)


def latest_census(share: Share, kinds: set[str]) -> dict[str, str]:
    return census_warnings(share, *share.latest, kinds)


def _judge_on_ranks(
    adaptive: AdaptivePotential, positions: Floats, cell: Floats, result: Result, kinds: set[str]
) -> dict[str, str]:
    assert isinstance(adaptive, DividedPotential)
    return adaptive.crew.call(latest_census, adaptive.share, kinds)
