"""Lua 5.1 for scripts: the interpreter, the sandbox, and the libraries that Redis offers."""
