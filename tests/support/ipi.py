"""The real i-PI, and a hand-made integrator for the corners of its protocol."""

import socket
import struct
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from support.processes import program, running, unique_name

BOHR, HARTREE = 0.529177210903, 27.211386245988

INPUT = """<simulation verbosity="low">
  <output prefix="{prefix}">
    <properties filename="out" stride="1" flush="1">
      [step, conserved{{electronvolt}}, potential{{electronvolt}}, volume, virial_md{{ev/ang3}}]
    </properties>{outputs}
  </output>
  <total_steps>{steps}</total_steps><prng><seed>1</seed></prng>
  {forcefields}
  <system>
    <initialize nbeads="{beads}">
      <file mode="ase">structure.extxyz</file>
      {velocities}
    </initialize>
    <forces>{forces}</forces>
    <ensemble><temperature units="kelvin">300</temperature><pressure>0</pressure></ensemble>
    <motion mode="dynamics"><dynamics mode="{mode}">
      <timestep units="femtosecond">{timestep}</timestep>{dynamics}
    </dynamics></motion>
  </system>
</simulation>"""
THERMAL = '<velocities mode="thermal" units="kelvin">300</velocities>'
STEP, CONSERVED, POTENTIAL, VOLUME, VIRIAL = range(5)


def ffsocket(address, mode="unix", inner="", attributes="", name="ap"):
    return (
        f'<ffsocket name="{name}" mode="{mode}" {attributes}><address>{address}</address>'
        f"<latency>1e-4</latency>{inner}</ffsocket>"
    )


@contextmanager
def ipi_running(folder, forcefields, prefix="run", options=(), launcher=(), **settings):
    defaults = {
        "steps": 5,
        "beads": 1,
        "mode": "nve",
        "timestep": 1.0,
        "dynamics": "",
        "outputs": "",
    }
    settings = {**defaults, "velocities": THERMAL, "forces": '<force forcefield="ap"/>', **settings}
    text = INPUT.format(prefix=prefix, forcefields=forcefields, **settings)
    (folder / f"{prefix}.xml").write_text(text, encoding="utf-8")
    with running(
        [*launcher, program("i-pi"), *options, f"{prefix}.xml"],
        folder / f"{prefix}.log",
        cwd=folder,
    ) as process:
        yield process


def run_ipi(folder, forcefields, prefix="run", steps=5, **settings):
    """Return the table of properties."""
    with ipi_running(folder, forcefields, prefix, steps=steps, **settings) as process:
        assert process.wait(200) == 0, process.log.read_text()
    table = np.loadtxt(folder / f"{prefix}.out")
    assert table[-1, STEP] == steps, process.log.read_text()
    return table


@contextmanager
def listening():
    """Yield the address for --ipi, and a function that accepts an `Integrator`."""
    name, accepted = unique_name(), []
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"/tmp/ipi_{name}")
        listener.listen()
        listener.settimeout(120)

        def accept():
            accepted.append(listener.accept()[0])
            accepted[-1].settimeout(60)
            return Integrator(accepted[-1])

        try:
            yield f"unix:{name}", accept
        finally:
            Path(f"/tmp/ipi_{name}").unlink()
            for connection in accepted:
                connection.close()


def word(text):
    return text.encode().ljust(12)


def posdata(positions, cell):
    columns = np.asarray(cell).T / BOHR
    count = struct.pack("i", len(positions))
    return word("POSDATA") + columns.tobytes() + bytes(72) + count + (positions / BOHR).tobytes()


class Integrator:
    def __init__(self, connection):
        self.connection = connection
        self.send = connection.sendall

    def read(self, count):
        data = b""
        while len(data) < count and (more := self.connection.recv(count - len(data))):
            data += more
        return data

    def status(self):
        self.send(word("STATUS"))
        return self.read(12).decode().strip()

    def read_forces(self):
        assert self.read(12) == word("FORCEREADY")
        energy, count = struct.unpack("=di", self.read(12))
        forces = np.frombuffer(self.read(24 * count)).reshape(-1, 3) * HARTREE / BOHR
        virial = np.frombuffer(self.read(72)).reshape(3, 3) * HARTREE
        self.extras = self.read(*struct.unpack("i", self.read(4)))
        return energy * HARTREE, forces, virial

    def compute(self, positions, cell):
        self.send(posdata(positions, cell) + word("GETFORCE"))
        return self.read_forces()
