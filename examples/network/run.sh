#!/usr/bin/env bash
# From a structure to a screw dislocation in 100,000 atoms, with SevenNet-0 as the precise model.
# It needs the extra "sevennet", and takes about half an hour.
# Its options go to calibrate, such as --device cuda.
set -euo pipefail
here=$(dirname "$0")

ase build --crystal-structure fcc --lattice-constant 3.62 --cubic --repeat 4 Cu cu.extxyz
apserver calibrate cu.extxyz --precise 7net-0 --temperature 300 -o calibrated "$@"
python "$here/../dislocation/screw.py" calibrated screw --atoms 100000 --steps 15 \
    --split --warm-up 400
apserver bench screw/apserver.toml --steps 3
