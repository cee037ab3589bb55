. ../slab/common.sh
apserver serve apserver.toml --zmq ipc://server.sock &
python md.py
apserver status ipc://server.sock
