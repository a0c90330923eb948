"""Past one machine: replicas, and a cluster whose nodes agree through etcd."""
