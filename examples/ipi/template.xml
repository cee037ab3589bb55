<simulation verbosity="low">
  <output prefix="run">
    <properties filename="out" stride="1">[step, conserved{electronvolt}, potential{electronvolt}]</properties>
    <trajectory filename="lambda" stride="10" extra_type="lambda">extras</trajectory>
  </output>
  <total_steps>20</total_steps>
  <ffsocket name="apserver" mode="shm">
    <address>NAME</address>
    <latency>1e-4</latency>
    <batch_size>4</batch_size>
    <parameters>{lambda: true}</parameters>
    <exit_on_disconnect>true</exit_on_disconnect>
  </ffsocket>
  <system>
    <initialize nbeads="4">
      <file mode="ase">structure.extxyz</file>
      <velocities mode="thermal" units="kelvin">300</velocities>
    </initialize>
    <forces><force forcefield="apserver"/></forces>
    <ensemble><temperature units="kelvin">300</temperature></ensemble>
    <motion mode="dynamics">
      <dynamics mode="nvt">
        <timestep units="femtosecond">0.5</timestep>
        <thermostat mode="pile_l"><tau units="femtosecond">100</tau></thermostat>
      </dynamics>
    </motion>
  </system>
</simulation>
