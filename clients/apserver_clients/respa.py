"""An ASE integrator with two time steps."""

import math
from typing import Any

import numpy as np
from ase import units
from ase.md.md import MolecularDynamics


class Respa(MolecularDynamics):
    """r-RESPA: the fast model moves the atoms, and the correction to it acts in every outer step.

    After each step, the calculator has the mixed potential's energy, forces, stress and λ.

    Args:
        atoms: They need one of apserver's calculators, made without `only`.
        timestep: The outer step, in ASE's unit of time.
        inner_steps: How many steps of the fast model make one outer step.
        temperature_K: With it, a Langevin thermostat acts. Without it, the energy is constant.
        friction: That of the thermostat, in the inverse of ASE's unit of time.
        rng: A `numpy.random.Generator` for the thermostat.
        **kwargs: Those of ASE's dynamics, such as `trajectory`, `logfile` and `loginterval`.
    """

    def __init__(
        self,
        atoms: Any,
        timestep: float,
        inner_steps: int,
        *,
        temperature_K: float | None = None,
        friction: float = 0.001 / units.fs,
        rng: np.random.Generator | None = None,
        **kwargs: Any,
    ) -> None:
        if not hasattr(atoms.calc, "_results_for"):
            raise TypeError(
                f"atoms.calc is {atoms.calc!r:.80}. Give the atoms an InProcessCalculator or an "
                "APServerCalculator first."
            )
        if not isinstance(inner_steps, int | np.integer) or inner_steps < 1:
            raise ValueError(f"inner_steps is {inner_steps!r}. Give a whole number from 1.")
        for name, value in ("temperature_K", temperature_K or 0.0), ("friction", friction):
            if not 0 <= value < math.inf:
                raise ValueError(f"{name} is {value!r}. Give 0 or more.")
        super().__init__(atoms, timestep, **kwargs)
        self.inner_steps, self._kelvin, self._friction = inner_steps, temperature_K, friction
        self._random = rng or np.random.default_rng()
        self._parts: tuple[Any, Any] | None = None  # the fast forces, and the correction's
        self._results: dict[str, Any] | None = None  # the calculator's, while those hold

    def irun(self, steps: int = 50) -> Any:
        self._forces()  # or ASE would evaluate the mix once more, for its first line
        return super().irun(steps)

    def run(self, steps: int = 50) -> Any:
        self._forces()
        return super().run(steps)

    def step(self, forces: Any = None) -> None:
        atoms, inner = self.atoms, self.dt / self.inner_steps
        masses, (fast, correction) = atoms.get_masses()[:, None], self._forces()
        self._thermalise(masses)
        atoms.set_momenta(atoms.get_momenta() + self.dt / 2 * correction)
        for _ in range(self.inner_steps):
            momenta, before = atoms.get_momenta() + inner / 2 * fast, atoms.get_positions()
            atoms.set_positions(before + inner * momenta / masses)
            if atoms.constraints:
                momenta = (atoms.positions - before) * masses / inner
            of_fast = atoms.calc._results_for(atoms, only="fast")
            fast = self._constrained(of_fast["forces"])
            atoms.set_momenta(momenta + inner / 2 * fast)
        correction = self._complete(of_fast, fast)[1]
        atoms.set_momenta(atoms.get_momenta() + self.dt / 2 * correction)
        self._thermalise(masses)

    def _forces(self) -> tuple[Any, Any]:
        """Return both parts. The user may have changed the atoms since the last step."""
        atoms = self.atoms
        if (
            self._parts
            and atoms.calc.results is self._results
            and not atoms.calc.check_state(atoms)
        ):
            return self._parts
        of_fast = atoms.calc._results_for(atoms, only="fast")
        return self._complete(of_fast, self._constrained(of_fast["forces"]))

    def _complete(self, of_fast: dict[str, Any], fast: Any) -> tuple[Any, Any]:
        """Evaluate the correction, and leave the sum of both parts in the calculator."""
        atoms, calculator = self.atoms, self.atoms.calc
        found = calculator._results_for(atoms, only="correction")
        sums = {name: found[name] + of_fast[name] for name in found if name != "lambda"}
        calculator.atoms, calculator.results = atoms.copy(), found | sums
        self._parts, self._results = (fast, found["forces"]), calculator.results
        return self._parts

    def _constrained(self, forces: Any) -> Any:
        """A constraint with a force of its own, such as a spring, acts in the inner steps."""
        forces = forces.copy()
        for constraint in self.atoms.constraints:
            if hasattr(constraint, "redistribute_forces_md"):
                constraint.redistribute_forces_md(self.atoms, forces)
            if hasattr(constraint, "adjust_potential_energy"):
                constraint.adjust_forces(self.atoms, forces)
        return forces

    def _thermalise(self, masses: Any) -> None:
        """Apply the thermostat for half of an outer step."""
        if self._kelvin is not None:
            kept = math.exp(-self._friction * self.dt / 2)
            spread = np.sqrt((1 - kept * kept) * units.kB * self._kelvin * masses)
            noise = spread * self._random.normal(size=(len(masses), 3))
            self.atoms.set_momenta(kept * self.atoms.get_momenta() + noise)
