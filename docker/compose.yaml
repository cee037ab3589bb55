# i-PI and the server, each in its own container. RUN is a folder with apserver.toml and an
# input.xml whose <ffsocket> has mode="unix" and <address>apserver</address>.
#
#   export RUN=$PWD/my-run RUN_AS=$(id -u):$(id -g) COMPOSE_FILE=docker/compose.yaml
#   docker compose run --rm ipi; docker compose down
#
# Do not use `up --exit-code-from ipi`: it stops i-PI as soon as the server restarts.

x-common: &common
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args:
      EXTRAS: demo
  user: ${RUN_AS:?set RUN_AS to UID:GID}
  network_mode: none
  volumes:
    - ${RUN:?set RUN to the full path of the run's folder}:/data
    - sockets:/sockets
    - kernels:/var/cache/apserver

services:
  apserver:
    <<: *common
    command: [serve, apserver.toml, --ipi, "unix:apserver", --ipi-prefix, /sockets/ipi_]
    restart: on-failure:3
    stop_grace_period: 2m # to finish the step in hand

  ipi:
    <<: *common
    # A killed i-PI leaves its socket file, and would not start again.
    entrypoint: [tini, --, sh, -c]
    command: ["rm -f /sockets/ipi_apserver && exec i-pi -S /sockets/ipi_ ${INPUT:-input.xml}"]
    healthcheck:
      disable: true
    stop_grace_period: 1m # to write RESTART
    depends_on: [apserver]

volumes:
  sockets:
  kernels:
