"""The texts of the brief runs that a calibration leaves."""

import os
from typing import NamedTuple

from apserver.formats.structure import Structure

LAMMPS = """\
# A brief run at constant energy{how}. In this folder:
#     {command}
units metal
boundary {boundary}
read_data start.data

{forces}

compute lambda all apserver/lambda  # 1 on a fast atom, 0 on a precise one
compute mean_lambda all reduce ave c_lambda
thermo_style custom step temp pe etotal press c_mean_lambda
thermo_modify format float %.10g
thermo {stride}
dump frames all custom {steps} lammps.dump id type element x y z c_lambda
dump_modify frames element {elements} sort id

# Atoms that start on their sites end at about half this temperature.
velocity all create {kelvin:g} 1 mom yes dist gaussian
timestep {picoseconds:g}
fix move all nve
run {steps}
"""

IPI = """\
<!-- A brief run at constant energy{how}. Start i-pi with this file, and apserver serve with its
     option ipi set to {addresses}. Two runs on one machine need different addresses. -->
<simulation verbosity="low">
  <output prefix="{prefix}">
    <properties filename="out" stride="{stride}" flush="1">
      [step, time{{picosecond}}, conserved{{electronvolt}}, temperature{{kelvin}}]
    </properties>
    <checkpoint stride="1000"/>
  </output>
  <total_steps>{steps}</total_steps>
{sockets}  <system>
    <initialize nbeads="1">
      <file mode="xyz">start.xyz</file>
      <velocities mode="thermal" units="kelvin">{kelvin:g}</velocities>
    </initialize>
    <forces>{forces}</forces>
    <ensemble><temperature units="kelvin">{kelvin:g}</temperature></ensemble>
    <motion mode="dynamics">
      <dynamics mode="nve">
        <timestep units="femtosecond">{femtoseconds:g}</timestep>{levels}
      </dynamics>
    </motion>
  </system>
</simulation>
"""

ASE = '''\
"""A brief run at constant energy{how}. In this folder: {command}"""

import ase.io
import numpy as np
from ase import units
{imports}

atoms = ase.io.read("structure.extxyz")
atoms.calc = InProcessCalculator("apserver.toml")
# Atoms that start on their sites end at about half this temperature.
spread = np.sqrt(units.kB * {kelvin:g} * atoms.get_masses()[:, None])
atoms.set_momenta(np.random.default_rng(1).normal(0, spread, (len(atoms), 3)))

dynamics = {dynamics}
print("step   total energy (eV)   temperature (K)   atoms that need the precise model")
for step, _ in enumerate(dynamics.irun({steps})):
    if step % {stride} == 0:
        energy, kelvin = atoms.get_total_energy(), atoms.get_temperature()
        needed = np.count_nonzero(atoms.calc.results["lambda"] < 1)
        print(f"{{step:4d}} {{energy:19.5f}} {{kelvin:17.1f}} {{needed:8d}}")
atoms.calc.close()
'''

SOCKET = """\
  <ffsocket name="{name}" mode="unix" pbc="false">
    <address>{address}</address>{parameters}
    <latency>1e-4</latency>
    <exit_on_disconnect>true</exit_on_disconnect>
  </ffsocket>
"""

PARTS_IN_LAMMPS = """\
pair_style hybrid/overlay apserver only fast apserver only correction
pair_coeff * * apserver 1 {elements}
pair_coeff * * apserver 2 {elements}
run_style respa 2 {inner_steps} hybrid 1 2  # so many inner steps make one timestep"""

PARTS_IN_IPI = """
      <force forcefield="correction"><mts_weights>[1, 0]</mts_weights></force>
      <force forcefield="fast"><mts_weights>[0, 1]</mts_weights></force>
    """


class Brief(NamedTuple):
    """A brief run. With several inner steps it uses r-RESPA."""

    structure: Structure
    kelvin: float
    steps: int
    femtoseconds: float  # of the outer step
    inner_steps: int = 1

    @property
    def is_respa(self) -> bool:
        return self.inner_steps > 1

    def fill(self, template: str, **more: object) -> str:
        how = ", with r-RESPA" * self.is_respa
        return template.format(**self._asdict(), stride=self.steps // 10, how=how, **more)


class Starter(NamedTuple):
    """One input."""

    name: str
    text: str
    command: str


def lammps_input(brief: Brief) -> Starter:
    name = "in.respa" if brief.is_respa else "in.lammps"
    command = f"apserver-lammps --config apserver.toml -in {name}"
    elements = " ".join(brief.structure.elements)
    forces = PARTS_IN_LAMMPS if brief.is_respa else "pair_style apserver\npair_coeff * * {elements}"
    text = brief.fill(
        LAMMPS,
        command=command,
        forces=brief.fill(forces, elements=elements),
        elements=elements,
        boundary=" ".join("p" if flag else "m" for flag in brief.structure.periodic),
        picoseconds=brief.femtoseconds / 1000,
    )
    return Starter(name, text, command)


def ipi_input(brief: Brief) -> Starter:
    stem = f"apserver-{os.urandom(3).hex()}"
    name, prefix, forces, levels = "input.xml", "run", '<force forcefield="apserver"/>', ""
    sockets = {stem: SOCKET.format(name="apserver", address=stem, parameters="")}
    if brief.is_respa:
        name, prefix, forces = "respa.xml", "respa", PARTS_IN_IPI
        levels, sockets = f"<nmts>[1, {brief.inner_steps}]</nmts>", {}
        for part in "correction", "fast":
            address, only = f"{stem}-{part}", f"\n    <parameters>{{only: {part}}}</parameters>"
            sockets[address] = SOCKET.format(name=part, address=address, parameters=only)
    text = brief.fill(
        IPI,
        addresses=" and to ".join(f"unix:{each}" for each in sockets),
        prefix=prefix,
        sockets="".join(sockets.values()),
        forces=forces,
        levels=levels,
    )
    options = " ".join(f"--ipi unix:{each}" for each in sockets)
    serve = f"apserver serve apserver.toml {options} --once --record {prefix}.json"
    return Starter(name, text, f"i-pi {name} & {serve}")


def ase_script(brief: Brief) -> Starter:
    name, step = "run_ase.py", f"{brief.femtoseconds:g} * units.fs"
    ours = "\nfrom apserver.ase import InProcessCalculator"
    imports = f"from ase.md.verlet import VelocityVerlet\n{ours}"
    dynamics = f"VelocityVerlet(atoms, {step})"
    if brief.is_respa:
        name, imports = "run_respa.py", f"{ours}, Respa"
        dynamics = f"Respa(atoms, {step}, inner_steps={brief.inner_steps})"
    command = f"python {name}"
    return Starter(
        name, brief.fill(ASE, command=command, imports=imports, dynamics=dynamics), command
    )
