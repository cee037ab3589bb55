"""The long-running process: its transports, and the service that they share."""
