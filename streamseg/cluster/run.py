"""Puts a cluster's worker together."""

import ipaddress
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial

from streamseg.cluster.host import ClusterHost
from streamseg.cluster.options import ClusterOptions
from streamseg.cluster.terms import Terms
from streamseg.service.consumer.worker import Worker
from streamseg.service.context import Context
from streamseg.service.http.options import Address, HttpOptions
from streamseg.service.http.source import Status
from streamseg.service.options import RunOptions
from streamseg.settings import Settings


def run_member(
    options: RunOptions,
    http: HttpOptions | None,
    cluster: ClusterOptions,
    settings: Settings,
    stop: threading.Event,
    *,
    retune: bool = False,
) -> None:
    """Work in the cluster until stopped, or until the whole of it is at its end."""
    terms = Terms(options, settings, cluster.partitioner, retune=retune)
    context = Context.open(options, stop, shared_state=True)
    host = ClusterHost(terms, context)
    worker = Worker(host, terms.settings, context)
    with ExitStack() as stack:
        if http:
            listening = stack.enter_context(_serving(host, worker, http, context))
            host.address = cluster.advertise or str(_reachable(listening))
        stack.callback(host.leave)
        worker.run()


@contextmanager
def _serving(
    host: ClusterHost, worker: Worker, http: HttpOptions, context: Context
) -> Iterator[Address]:
    from streamseg.cluster.peers import add_peer_route
    from streamseg.cluster.source import ClusterSource
    from streamseg.service.http.server import serving

    source = ClusterSource(host, http.secret)

    def status() -> Status:
        own = worker.status()
        return replace(own, waiting=own.waiting or source.starting())

    add_route = partial(add_peer_route, worker=host.worker, local=source.local)
    with serving(source, status, http, context.metrics.registry, add_route) as url:
        yield Address.parse(url.removeprefix("http://"))


def _reachable(listening: Address) -> Address:
    """Others cannot connect to 0.0.0.0, but they can to this host's name."""
    with suppress(ValueError):
        if ipaddress.ip_address(listening.host).is_unspecified:
            return listening._replace(host=socket.gethostname())
    return listening
