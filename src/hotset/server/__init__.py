"""`hotset serve`: puts the layers below together, and runs them.

- `lifecycle`: start and stop, in order
- `server`: builds each part, and gives it the parts that it needs
- `settings`: flags, the environment, the file and CONFIG
- `network`: sockets, threads and TLS
- `storage`: opens the store and the data folder
- `durability`: loads the data folder, and refuses writes while its disk fails
- `held_replies`: replies that wait for the append log
- `peering`: sets up replication and the cluster
- `activity`: uptime, connections and traffic
- `analysis`: keeps the curve and the hot keys up to date
- `huge_pages`: moves a store onto huge pages
"""
