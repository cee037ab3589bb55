<simulation verbosity="low" safe_stride="1000">
  <output prefix="NAME">
    <properties filename="out" stride="10">
      [step, conserved{electronvolt}, temperature{kelvin}, kinetic_cv{electronvolt}]
    </properties>
    <trajectory filename="kinetic" stride="5">kinetic_cv{electronvolt}</trajectory>
  </output>
  <total_steps>800</total_steps>
  <prng><seed>1</seed></prng>
  <ffsocket name="apserver" mode="unix" pbc="false">
    <address>vacancy-NAME</address>
    <latency>1e-4</latency>
    <exit_on_disconnect>true</exit_on_disconnect>
  </ffsocket>
  <system>
    <initialize nbeads="8">
      <file mode="ase">vacancy.extxyz</file>
      <velocities mode="thermal" units="kelvin">200</velocities>
    </initialize>
    <forces><force forcefield="apserver"/></forces>
    <ensemble><temperature units="kelvin">100</temperature></ensemble>
    <motion mode="dynamics">
      <dynamics mode="nvt">
        <timestep units="femtosecond">5</timestep>
        <thermostat mode="pile_l"><tau units="femtosecond">100</tau></thermostat>
      </dynamics>
    </motion>
  </system>
</simulation>
