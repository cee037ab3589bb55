"""Write the demo's input files, which users go on to adapt."""

from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ase.build import bulk

PRECISE = "Cu-PBE-core-rep.ace"  # Lysogorskiy et al., npj Comput. Mater. 7, 97 (2021)
CELLS = (6, 6, 40)
TEMPERATURE = 300  # K
STRIDE = 5  # steps between lines of output

IPI_INPUT = """\
<!-- To run again, in this folder:
       i-pi input.xml &
     and start "apserver serve apserver.toml" with the ipi option set to unix:{socket} -->
<simulation verbosity="low" safe_stride="1000">
  <output prefix="run">
    <properties filename="out" stride="{stride}" flush="1">
      [step, time{{picosecond}}, conserved{{electronvolt}}, temperature{{kelvin}}, vcom]
    </properties>
    <trajectory filename="pos" stride="250" format="ase">positions</trajectory>
  </output>
  <total_steps>{steps}</total_steps>
  <ffsocket name="apserver" mode="unix" pbc="false">
    <address>{socket}</address>
    <latency>1e-4</latency>
    <exit_on_disconnect>true</exit_on_disconnect>
  </ffsocket>
  <system>
    <initialize nbeads="1">
      <file mode="ase">structure.extxyz</file>
      <velocities mode="xyz">velocities.xyz</velocities>
    </initialize>
    <forces><force forcefield="apserver"/></forces>
    <ensemble><temperature units="kelvin">{temperature}</temperature></ensemble>
    <motion mode="dynamics">
      <!-- Off, so that the momentum shows what the forces do. -->
      <fixcom>false</fixcom>
      <dynamics mode="nve"><timestep units="femtosecond">1.0</timestep></dynamics>
    </motion>
  </system>
</simulation>
"""

ATOMIC_VELOCITY = units.Bohr / units.AUT  # in ASE's units


def write_inputs(folder: Path, socket: str, steps: int) -> int:
    """Write a thermal slab with two surfaces, and return its number of atoms."""
    random = np.random.default_rng(0)
    slab = bulk("Cu", "fcc", a=3.63, cubic=True) * CELLS
    slab.center(vacuum=10.0, axis=2)
    slab.positions += random.normal(0, 0.055, (len(slab), 3))
    ase.io.write(folder / "structure.extxyz", slab)
    speed = np.sqrt(units.kB * TEMPERATURE / slab.get_masses()[0])
    velocities = random.normal(0, speed / ATOMIC_VELOCITY, (len(slab), 3))
    velocities -= velocities.mean(axis=0)
    header = f"{len(slab)}\n# velocities{{atomic_unit}}"
    np.savetxt(
        folder / "velocities.xyz", velocities, "Cu %.17e %.17e %.17e", header=header, comments=""
    )
    settings = {"socket": socket, "steps": steps, "stride": STRIDE, "temperature": TEMPERATURE}
    (folder / "input.xml").write_text(IPI_INPUT.format(**settings), encoding="utf-8")
    return len(slab)
