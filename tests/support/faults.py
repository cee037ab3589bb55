"""Make a real worker fail at a known point, in the middle of a step."""

import os
from contextlib import contextmanager
from pathlib import Path

from support.processes import unique_name, wait_until


class Faults:
    """Start the server with `env=faults.environment`. `faulty/sitecustomize.py` does the rest."""

    def __init__(self, parent):
        self._folder = parent / unique_name()
        self._folder.mkdir()
        paths = [str(Path(__file__).parent / "faulty"), os.environ.get("PYTHONPATH")]
        self.environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(filter(None, paths)),
            "APSERVER_TEST_FAULTS": str(self._folder),
        }

    def order(self, fault, after=0):
        """Have it strike the next worker that begins a step, or a lone worker some steps later."""
        for taken in self._folder.iterdir():
            taken.unlink()
        (self._folder / "draft").write_text(f"{fault} {after}")
        (self._folder / "draft").rename(self._folder / "order")

    def kill_while_starting(self, count):
        for number in range(count):
            (self._folder / f"stillborn-{number}").touch()

    def victim(self):
        """Wait until the order has been taken, and return the worker's process id."""
        wait_until(lambda: list(self._folder.glob("taken-*")))
        return int(next(self._folder.glob("taken-*")).name.partition("-")[2])

    @contextmanager
    def holding(self, after=0):
        """A step lasts until the block ends. `victim` waits for it to begin."""
        self.order("hold", after)
        try:
            yield
        finally:
            (self._folder / "release").touch()


def poisoned(atoms):
    """Return a slab that is sound, but kills every worker of such a server."""
    atoms = atoms.copy()
    atoms.cell[2, 2] = 77.0
    return atoms
