"""What a node has for as long as it runs, whatever becomes of its leases."""

from typing import NamedTuple

from hotset.cluster.membership.etcd import Etcd
from hotset.cluster.routing.ownership import Ownership
from hotset.commands.services.peers import Address
from hotset.replication.link import Dialer, Links
from hotset.replication.manager import Server
from hotset.replication.primary import Source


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
