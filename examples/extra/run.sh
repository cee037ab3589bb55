. ../slab/common.sh
printf '\n[[extra]]\naddress = "unix:%s"\n' "$name" >> apserver.toml
apserver serve apserver.toml --zmq ipc://server.sock &
await_socket "$name"
lmp -in ../slab/indenter.lmp -var socket "$name" -var requests 1000 > lammps.out &
python md.py
