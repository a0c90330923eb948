"""What a node has for as long as it runs, whatever becomes of its leases."""

from typing import NamedTuple

from hotset.cluster.membership.etcd import Etcd
from hotset.cluster.membership.ownership import Ownership
from hotset.cluster.membership.promises import Promises
from hotset.commands.services.connections import Connections
from hotset.commands.services.peers import Address
from hotset.engine.store.store import Store
from hotset.replication.link import Dialer, Links
from hotset.replication.primary import Primary


class ClusterSettings(NamedTuple):
    name: str  # of the cluster
    address: Address
    replicas: int
    lease_seconds: int
    failsafe_seconds: int  # or zero, for no failsafe


class Parts(NamedTuple):
    settings: ClusterSettings
    store: Store
    connections: Connections
    primary: Primary
    ownership: Ownership
    etcd: Etcd
    dialer: Dialer
    links: Links
    promises: Promises
