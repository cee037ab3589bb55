"""Serve clients over ZeroMQ. `apserver_clients.wire` defines the format."""
