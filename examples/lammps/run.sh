. ../slab/common.sh
apserver-lammps --config apserver.toml -in indent.lmp
