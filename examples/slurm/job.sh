#!/bin/bash
# 24 ranks of 8 threads on three nodes, and i-PI beside the first rank. Submit it from a
# folder that has apserver.toml and input.xml, with the same environment on every node.
# <ffsocket> needs mode="unix" and <address>apserver</address>, and no exit_on_disconnect.
#
#SBATCH --time=24:00:00 --signal=B:TERM@300
#SBATCH --nodes=3 --ntasks-per-node=8 --cpus-per-task=8

checkpoint=${CHECKPOINT:-run.restart} # the file of <checkpoint> in input.xml
patience=${PATIENCE:-120}             # seconds that i-PI may take to write RESTART and end
unfinished=i-pi.unfinished            # names i-PI's input, until i-PI has written RESTART
prefix=/tmp/ipi_${SLURM_JOB_ID}_
serve=(apserver serve apserver.toml --pool mpi --once --record run.json
    --ipi unix:apserver --ipi-prefix "$prefix")

say() { echo "job.sh: $*" | tee -a i-pi.log >&2; }
alive() { kill -0 "$1" 2>/dev/null; }
ends_within() {
    for _ in $(seq "$2"); do alive "$1" && sleep 1; done
    ! alive "$1"
}
is_whole() { tail -n 3 "$1" 2>/dev/null | grep -q '</simulation>'; }
is_fresh() { [ "$1" -nt $unfinished ] && is_whole "$1"; }

choose_input() {
    input=input.xml
    [ -e RESTART ] && input=RESTART
    if [ -e $unfinished ]; then # i-PI was killed, in this job or with the last one
        rm -f EXIT
        input=$(<$unfinished)
        is_fresh "$checkpoint" && input=$checkpoint
        is_fresh RESTART && input=RESTART
        say "warning: i-PI did not end cleanly, and goes on from $input. Its output may repeat" \
            "the steps since then, and lack earlier lines that it had not flushed."
    fi
    [ "$input" = input.xml ] && return
    if ! is_whole "$input"; then
        say "$input is missing or cut off. Copy a whole checkpoint to RESTART, and delete" \
            "any $unfinished."
        exit 2
    fi
    if grep -qE "safe_stride=['\"] *([2-9]|1[0-9])" "$input"; then
        say "warning: $input has a safe_stride above 1, so i-PI's output may repeat steps."
    fi
}

# Returns i-PI's status. The file EXIT is used, as a second SIGTERM would end it without RESTART.
stop_ipi() {
    if alive $ipi; then
        touch EXIT
        ends_within $ipi "$patience" || kill -KILL $ipi
        rm -f EXIT
    fi
    wait $ipi
    local ended=$?
    rm -f "${prefix}apserver"
    is_fresh RESTART && rm $unfinished
    return $ended
}

stopping=
trap 'stopping=yes' TERM # before the time limit

# A killed job step can leave i-PI deaf to the next server, so each attempt has a new i-PI.
for attempt in 1 2 3; do
    choose_input
    echo "$input" > $unfinished
    i-pi -S "$prefix" "$input" >> i-pi.log 2>&1 &
    ipi=$!
    srun --kill-on-bad-exit --cpus-per-task=8 "${serve[@]}" &
    server=$!
    while alive $ipi && alive $server && [ ! "$stopping" ]; do sleep 1; done
    if ! alive $server; then
        wait $server
        status=$?
        # 0 is the end of the run if i-PI ends too. Otherwise the server alone was told to stop.
        [ $status = 0 ] && [ ! "$stopping" ] && { ends_within $ipi "$patience" || status=1; }
    fi
    if [ "$stopping" ] || ! alive $ipi; then # time is up, the run is over, or i-PI has failed
        stop_ipi
        status=$?
        ends_within $server 10 || kill $server
        wait $server
        exit $status
    fi
    say "attempt $attempt ended with status $status"
    stop_ipi
    # 2 is wrong input or a refused request, which another attempt would meet again.
    [ $status = 2 ] || [ "$stopping" ] && break
done
exit $status
