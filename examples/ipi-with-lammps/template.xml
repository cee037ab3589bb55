<simulation verbosity="low">
  <output prefix="run">
    <properties filename="out" stride="1">
      [step, conserved{electronvolt}, potential{electronvolt}, pot_component{electronvolt}(1)]
    </properties>
  </output>
  <total_steps>20</total_steps>
  <ffsocket name="apserver" mode="unix"><address>NAME</address><latency>1e-4</latency></ffsocket>
  <ffsocket name="indenter" mode="unix" pbc="true">
    <address>NAME-indenter</address><latency>1e-4</latency>
  </ffsocket>
  <system>
    <initialize nbeads="1"><file mode="ase">structure.extxyz</file></initialize>
    <forces>
      <force forcefield="apserver"/>
      <force forcefield="indenter"/>
    </forces>
    <ensemble><temperature units="kelvin">300</temperature></ensemble>
    <motion mode="dynamics">
      <fixcom>false</fixcom>
      <dynamics mode="nve"><timestep units="femtosecond">1.0</timestep></dynamics>
    </motion>
  </system>
</simulation>
