. ../slab/common.sh
apserver serve apserver.toml --ipi "unix:$name" --once &
sed "s/NAME/$name/" template.xml > input.xml
i-pi input.xml > i-pi.log &
ipi=$!
await_socket "$name-indenter"
# LAMMPS reports an error when i-PI ends the run first. That is how fix ipi stops.
lmp -in ../slab/indenter.lmp -var socket "$name-indenter" -var requests 1000 > lammps.out &
wait $ipi
tail -n 3 run.out
