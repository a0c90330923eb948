"""A lock that a process holds for as long as it may act under a node's id.

It is the only proof that a node is gone. An address proves nothing: a firewall or a proxy can
refuse connections to a live node, and a name can pass to its replacement while it still runs.

The lock is a name in Linux's abstract socket namespace, which the kernel frees when the process
ends, however that happens. Such a name is seen only on one kernel and in one network namespace,
which together are the lock's scope. A process in the same scope that can take the name knows that
its holder has let it go. One in any other scope knows nothing.

A namespace's number is used again only after all of its sockets have closed, so that cannot
mislead. Two machines with the same boot id and host name could, as after cloning a running one.
"""

import socket
from contextlib import suppress
from pathlib import Path


class IdLock:
    """Its `scope` is empty if it could not be taken, and then nobody can prove the node gone."""

    def __init__(self, node: str) -> None:
        self.scope = ""
        self._socket: socket.socket | None = None
        with suppress(OSError):
            self._socket = socket.socket(socket.AF_UNIX)
            self._socket.bind(f"\0hotset/node/{node}")
            self.scope = _own_scope()

    def release(self) -> None:
        if self._socket:
            self._socket.close()


def is_released(node: str, scope: str) -> bool:
    """Whether the node's lock, which it took in this scope, is certainly held no more."""
    lock = IdLock(node)
    lock.release()
    return bool(scope) and lock.scope == scope


def _own_scope() -> str:
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return f"{socket.gethostname()} {boot} {Path('/proc/self/ns/net').readlink()}"
