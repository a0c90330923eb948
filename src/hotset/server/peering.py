"""Connects a server to the others: its primary and replicas, or its cluster."""

import ipaddress
import math
import socket
import ssl
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from hotset.certificates import CertificateError, client_context, load_authority
from hotset.commands.dispatch.client import Limits
from hotset.commands.services.change_notifier import ChangeNotifier
from hotset.commands.services.connections import Connections
from hotset.commands.services.peers import Address
from hotset.engine.store.store import Store
from hotset.replication.link import Dialer
from hotset.replication.manager import Replication
from hotset.server.network.sockets import Endpoint
from hotset.server.settings.options import OPTIONS, Settings, SettingsError

if TYPE_CHECKING:
    from hotset.cluster.node import ClusterNode

_ONLY_IN_A_CLUSTER = [name for name in OPTIONS if name.startswith("cluster-")]
_ONLY_IN_A_CLUSTER += ["replicas", "advertise"]
_NEVER_IN_A_CLUSTER = {
    "name": "processes that attach would write past the slots' owners",
    "data-dir": "a node that returns must drop its keys, and copies do a disk's work",
    "replica-of": "its nodes copy each other; see --replicas",
}


def check_peering(settings: Settings) -> None:
    for name in _ONLY_IN_A_CLUSTER:
        if OPTIONS[name].attribute in settings.given and not settings.cluster:
            raise SettingsError(f"--{name} needs --cluster")
    for name, reason in _NEVER_IN_A_CLUSTER.items():
        if settings.cluster and getattr(settings, OPTIONS[name].attribute):
            raise SettingsError(f"--cluster does not go with --{name}: {reason}")
    if settings.cluster_key and not settings.cluster_cert:
        raise SettingsError("--cluster-key needs --cluster-cert")


def peer_context(settings: Settings) -> ssl.SSLContext | None:
    """A server shows its own certificate to others, and trusts one that shows the same."""
    if not (settings.tls_cert or settings.peer_ca):
        return None
    authority = settings.peer_ca or settings.tls_ca
    context = _client_context(authority, settings.tls_cert, settings.tls_key)
    if settings.tls_cert and not authority:
        load_authority(context, settings.tls_cert)
    return context


def new_dialer(settings: Settings) -> Dialer:
    return Dialer(peer_context(settings), lambda: settings.peer_password or settings.password)


def new_node(
    settings: Settings,
    endpoints: list[Endpoint],
    *,
    store: Store,
    limits: Limits,
    notifier: ChangeNotifier,
    connections: Connections,
    replication: Replication,
    dialer: Dialer,
) -> "ClusterNode":
    # A server that is alone need not hold an HTTP client.
    from hotset.cluster.membership.etcd import Etcd
    from hotset.cluster.membership.parts import ClusterSettings
    from hotset.cluster.node import ClusterNode

    if not settings.port:
        raise SettingsError("--cluster needs the Redis protocol, by which nodes talk; give --port")
    host, port = settings.advertise or (_reachable_host(settings, endpoints[0]), 0)
    seconds = math.ceil(settings.cluster_lease / 1000)
    failsafe_seconds = math.ceil((settings.cluster_failsafe or 0) / 1000)
    own = ClusterSettings(
        name=settings.cluster_name,
        address=Address(host, port or settings.port),
        replicas=settings.replicas,
        lease_seconds=seconds,
        # A shorter one could end between two renewals.
        failsafe_seconds=max(failsafe_seconds, seconds) if failsafe_seconds else 0,
    )
    tls = _client_context(settings.cluster_ca, settings.cluster_cert, settings.cluster_key)
    # Two of etcd's members may be tried in vain before the lease is in doubt.
    etcd = Etcd(settings.cluster, tls, timeout=max(seconds / 5, 1))
    return ClusterNode(
        own,
        etcd,
        store=store,
        limits=limits,
        notifier=notifier,
        connections=connections,
        replication=replication,
        dialer=dialer,
    )


def _reachable_host(settings: Settings, endpoint: Endpoint) -> str:
    """For a server that listens on every address, the one by which it reaches etcd."""
    if not ipaddress.ip_address(endpoint.host).is_unspecified:
        return settings.host.strip("[]")
    family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
    for url in map(urlsplit, settings.cluster):
        try:
            with socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect((url.hostname, url.port or 2379))  # which sends nothing
                return str(probe.getsockname()[0]).removeprefix("::ffff:")
        except (OSError, UnicodeError):
            continue
    raise SettingsError(
        "there is no route to etcd by which to tell this node's address; give --advertise"
    )


def _client_context(
    authority: Path | None, certificate: Path | None, key: Path | None
) -> ssl.SSLContext:
    try:
        return client_context(authority, certificate, key)
    except CertificateError as error:
        raise SettingsError(str(error)) from None
