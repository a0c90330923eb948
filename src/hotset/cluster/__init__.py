"""Nodes that share the hash slots, and agree on the map through etcd.

Slots move in groups. Each group has one owner, which alone serves it, and some copies, which are
replicas of that group on other nodes. A node serves only while its lease from etcd is surely valid,
or while all other nodes have promised not to take over. They take over only once that lease and
those promises have ended. So a group never has two writers.

- `node`: a server as a node: it joins, routes requests and leaves
- `membership`: the lease, the map, and changes to the map
- `routing`: what happens to a request whose keys are elsewhere
"""
