"""What a node has for as long as it runs, whatever becomes of its leases."""

from typing import NamedTuple

from hotset.cluster.etcd import Etcd
from hotset.cluster.link import Dialer, Links
from hotset.cluster.ownership import Ownership
from hotset.cluster.replication import Server
from hotset.cluster.source import Source
from hotset.commands.peers import Address


class Terms(NamedTuple):
    name: str  # of the cluster
    address: Address
    replicas: int
    lease_seconds: int


class Parts(NamedTuple):
    terms: Terms
    server: Server
    source: Source
    ownership: Ownership
    etcd: Etcd
    dialer: Dialer
    links: Links
