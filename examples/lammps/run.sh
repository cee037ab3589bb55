. ../slab/common.sh
apserver serve apserver.toml --zmq ipc://server.sock &
apserver-lammps --server ipc://server.sock -in indent.lmp
