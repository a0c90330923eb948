"""What clients can ask for, whichever protocol they ask in.

- `catalog`: the complete command table; importing it declares every command
- `dispatch`: the table, a client's state, and the one path from a request to its reply
- `redis`: Redis's commands, a module a family; the line protocol uses them too
- `memcached`: memcached's commands
- `http`: the commands that HTTP's routes run
- `lua`: the interpreter and the sandbox for scripts
- `services`: what commands share between clients, such as channels and tracked keys
- `stats`: timings, the slow log, monitors, and the figures that the server reports
"""
