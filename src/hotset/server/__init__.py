"""`hotset serve`: settings, sockets, threads, start-up and shutdown."""
