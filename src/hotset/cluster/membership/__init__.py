"""Who is in the cluster, and who owns which slots.

- `etcd`: the client of etcd's JSON gateway
- `schema`: the records in etcd
- `keys`: their names, and the view that they make
- `lease`: holds this node's lease, and reads and changes the map under it
- `lease_session`: a node's life under one id
- `failsafe`: serves without etcd, on the other nodes' promises
- `promises`: those that this node has given
- `expulsion`: ends the membership of nodes that can be serving no more
- `id_lock`: proves that a node on the same machine is gone
- `outages`: logs each change in the cause of a failure
- `view`: the cluster at one revision, and the changes that it calls for
- `placement`: where each group belongs, by rendezvous hashing
- `rebalancer`: makes those changes, each once it is safe
- `acks`: which copies have which writes
- `ownership`: which slots this node may serve just now
- `copies`: the keys that this node holds for other owners
- `parts`: what a node keeps from one lease to the next
- `reachability`: which nodes answer at their address
"""
