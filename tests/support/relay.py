"""A TCP relay on loopback, which can be cut or made silent."""

import socket
import threading
from contextlib import contextmanager, suppress


class Relay:
    def __init__(self, target):
        self._target, self._listener = target, socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets, self._threads, self._is_cut = [], [], False
        self._flowing = threading.Event()
        self._flowing.set()
        self._start(self._accept)

    def cut(self):
        """Close all connections, and new ones too."""
        self._is_cut = True
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def silence(self):
        """Keep the connections, and hold back all that is sent."""
        self._flowing.clear()

    def redirect(self, target):
        """Lead new connections to another port, as a host name does after a failover."""
        self._target = target

    def mend(self):
        self._is_cut = False
        self._flowing.set()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._threads[0].join()
        self._flowing.set()
        self.cut()
        for thread in self._threads:
            thread.join()
        for each in self._listener, *self._sockets:
            each.close()

    def _start(self, work, *arguments):
        self._threads.append(threading.Thread(target=work, args=arguments))
        self._threads[-1].start()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                if self._is_cut:
                    near.close()
                    continue
                far = socket.create_connection(("127.0.0.1", self._target))
                self._sockets += near, far
                for source, sink in (near, far), (far, near):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._start(self._pass_on, source, sink)

    def _pass_on(self, source, sink):
        with suppress(OSError):
            while data := source.recv(65536):
                self._flowing.wait()
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


@contextmanager
def relaying(port):
    relay = Relay(port)
    try:
        yield relay
    finally:
        relay.close()
