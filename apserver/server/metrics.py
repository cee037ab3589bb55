"""The status as Prometheus metrics."""

from collections.abc import Iterator
from typing import Any

from apserver.errors import InputError
from apserver.ipi.sockets import is_port, listening_addresses
from apserver.server.service import Service


class Metrics:
    """A Prometheus endpoint. It listens at once, so that a bad address shows before loading."""

    def __init__(self, address: str) -> None:
        try:
            import prometheus_client
        except ImportError:
            raise InputError(
                "--metrics needs prometheus-client: pip install prometheus-client"
            ) from None
        host, _, port = address.rpartition(":")
        if not is_port(port):
            raise InputError(
                f"--metrics is {address!r}. Give PORT for this machine only, or HOST:PORT."
            )
        self.service: Service | None = None
        registry = prometheus_client.CollectorRegistry()
        registry.register(self)
        try:
            for numeric in listening_addresses(host or "localhost"):
                prometheus_client.start_http_server(int(port), numeric, registry)
        except OSError as error:
            raise InputError(
                f"cannot serve --metrics {address}: {error.strerror}. Choose another port."
            ) from None

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily as Counter
        from prometheus_client.core import GaugeMetricFamily as Gauge

        if self.service is None:
            return
        status, labels = self.service.status(), ["simulation", "name"]
        yield Gauge(
            "apserver_workers", "Live workers", sum(each["alive"] for each in status["workers"])
        )
        yield Counter(
            "apserver_worker_replacements", "Workers replaced", status["worker_replacements"]
        )
        yield Counter("apserver_refused_requests", "Requests refused", status["refused_requests"])
        yield Gauge("apserver_busy_seconds", "Age of the step in hand", status["busy_seconds"])
        requests = Counter("apserver_requests", "Requests answered", labels=labels)
        atoms = Gauge("apserver_atoms", "Atoms in the latest request", labels=[*labels, "kind"])
        phases = Counter("apserver_phase_seconds", "Time by phase", labels=[*labels, "phase"])
        looks = Counter("apserver_audit_looks", "Looks of the audit", labels=labels)
        warnings = Counter("apserver_audit_warnings", "Warnings of the audit", labels=labels)
        errors = Gauge("apserver_audit", "Of the latest look", labels=[*labels, "figure"])
        for simulation in status["simulations"]:
            own = [simulation["id"], simulation["name"]]
            requests.add_metric(own, simulation["requests"])
            for kind in ("fast", "mixed", "precise"):
                atoms.add_metric([*own, kind], simulation[kind])
            for phase, seconds in simulation["phase_seconds"].items():
                phases.add_metric([*own, phase], seconds)
            if audit := simulation["audit"]:
                looks.add_metric(own, audit["looks"])
                warnings.add_metric(own, len(audit["warnings"]))
                for figure, value in (audit["latest"] or {}).items():
                    errors.add_metric([*own, figure], value)
        yield from (requests, atoms, phases, looks, warnings, errors)
