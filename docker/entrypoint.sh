# Runs apserver. A server also listens on the private socket that the health check asks.
set -eu
if [ "${1-}" = serve ]; then
    shift
    private=$(python -c 'from apserver_clients.access import default_endpoint as e; print(e())')
    set -- serve --zmq "$private" "$@"
fi
exec apserver "$@"
