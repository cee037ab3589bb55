. ../slab/common.sh
cc -Wall -Wextra -Werror -O2 -o client client.c -lzmq
apserver serve apserver.toml --zmq ipc://server.sock &
./client ipc://server.sock
