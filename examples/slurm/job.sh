#!/bin/bash
# i-PI and the server on one node, and ACE workers on two more. Submit it with `sbatch` from a
# folder that has apserver.toml and input.xml, with the same environment on every node.
# <ffsocket> needs mode="unix" and <address>apserver</address>, and no exit_on_disconnect.
#
#SBATCH --time=24:00:00 --signal=B:TERM@300
#SBATCH --nodes=1 --ntasks=1 --cpus-per-task=64
#SBATCH hetjob
#SBATCH --nodes=2 --ntasks-per-node=64

prefix=/tmp/ipi_${SLURM_JOB_ID}_
input=input.xml
[ -e RESTART ] && input=RESTART
serve=(apserver serve apserver.toml --pool mpi --once --record run.json
    --ipi unix:apserver --ipi-prefix "$prefix")

alive() { kill -0 "$1" 2>/dev/null; }

i-pi -S "$prefix" "$input" >> i-pi.log 2>&1 &
ipi=$!
trap 'kill $ipi' TERM # before the time limit; i-PI then writes RESTART

for attempt in 1 2 3; do
    srun --kill-on-bad-exit --het-group=0 --cpus-per-task=64 "${serve[@]}" \
        : --het-group=1 "${serve[@]}" &
    server=$!
    while alive $ipi && alive $server; do sleep 1; done
    if ! alive $ipi; then # the run is over, or i-PI has failed
        for _ in $(seq 10); do alive $server && sleep 1; done
        kill $server 2>/dev/null
        wait $server
        wait $ipi
        exit
    fi
    wait $server
    status=$?
    # 0 is the end of the run, and 2 is wrong input or a refused request. After any other failure
    # i-PI is waiting for the next server.
    [ $status = 0 ] && { wait $ipi; exit; }
    [ $status = 2 ] && break
    echo "attempt $attempt ended with status $status" >&2
done
kill $ipi
wait $ipi
exit $status
