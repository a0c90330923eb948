"""Sockets and threads. Reactors serve the native protocols, and the event loop serves HTTP.

- `sockets`: opens the listening sockets
- `acceptor`: accepts connections, or turns them away
- `registry`: all open connections, and their timeouts
- `reactor`: one thread's epoll loop
- `connection`: moves bytes between a socket and a session, on a reactor
- `http_transport`: the same for HTTP, on the event loop
- `budget`: bounds the memory of all connections together
- `trimming`: returns that memory to the system afterwards
- `tls`: certificates, and one connection's encryption
- `traffic`: sums the connections' counts
- `linux`: the system calls that reactors need
"""
