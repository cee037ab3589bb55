# Sourced by each run.sh: writes the slab, and ends what the example starts in the background.
set -euo pipefail
python ../slab/prepare.py
cp ../slab/apserver.toml .
name="example$$"
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT

# Unlike apserver, LAMMPS's fix ipi does not wait for a socket to appear.
await_socket() {
    for _ in $(seq 600); do
        [ -S "/tmp/ipi_$1" ] && return
        sleep 0.1
    done
    echo "no one listens on /tmp/ipi_$1" >&2
    return 1
}
