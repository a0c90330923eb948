"""Plain clients that show exactly what a server sent."""

import http.client
import json
import re
import socket
from typing import NamedTuple


class Error(str):
    """An error reply. It equals no status or string."""

    __hash__ = str.__hash__

    def __eq__(self, other):
        return isinstance(other, Error) and str(self) == str(other)

    def __ne__(self, other):
        return not self == other


def without_line(reply):
    """An error from a script, less the line number, which hotset lacks after a tail call."""
    return Error(re.sub(r"(@user_script):\d+\.$", r"\1.", reply)) if type(reply) is Error else reply


class Push(tuple):
    """A RESP3 push. It equals a tuple, and no array."""


def encode(*words):
    words = [word if isinstance(word, bytes) else str(word).encode() for word in words]
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(w), w) for w in words)


class Raw:
    def __init__(self, address, tls=None):
        self.socket = socket.socket(socket.AF_UNIX if isinstance(address, str) else socket.AF_INET)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname=address[0])
        self.socket.settimeout(20)
        self.stream = self.socket.makefile("rb")
        try:
            self.socket.connect(address)
        except OSError:
            self.close()
            raise

    def send(self, data):
        self.socket.sendall(data)

    def read_line(self):
        if not (line := self.stream.readline()).endswith(b"\n"):
            raise ConnectionError("closed")
        return line

    def read_block(self, length):
        """So many bytes, without the CRLF that follows them."""
        if len(block := self.stream.read(length + 2)) < length + 2:
            raise ConnectionError("closed")
        return block[:-2]

    def rest(self):
        """Everything up to the server's closing of the connection."""
        return self.stream.read()

    def close(self):
        self.stream.close()
        self.socket.close()


class Resp(Raw):
    """Statuses are str, strings are bytes, maps are dicts, and sets are lists."""

    def __call__(self, *words):
        self.send(encode(*words))
        return self.read()

    def pipeline(self, commands):
        commands = list(commands)
        self.send(b"".join(encode(*words) for words in commands))
        return [self.read() for _ in commands]

    def read(self):
        line = self.read_line()
        kind, text = line[:1], line[1:-2]
        if kind == b"_" or line in (b"$-1\r\n", b"*-1\r\n"):
            return None
        if kind in b"+-":
            return (str if kind == b"+" else Error)(text.decode())
        if kind == b":":
            return int(text)
        if kind in b"$=":
            return self.read_block(int(text))
        if kind in b",#":
            return text == b"t" if kind == b"#" else float(text)
        if kind == b">":
            return Push(self.read() for _ in range(int(text)))
        if kind == b"%":
            return {self.read(): self.read() for _ in range(int(text))}
        assert kind in b"*~", line
        return [self.read() for _ in range(int(text))]

    def info(self):
        lines = self("INFO").decode().splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)


class Line(Raw):
    def __call__(self, line):
        self.send(line.encode() + b"\n")
        return self.stream.readline().decode().removesuffix("\n")


class Memcached(Raw):
    def __call__(self, request):
        """All that is said up to the reply to a `version`, which is sent after the request."""
        self.send((request.encode() if isinstance(request, str) else request) + b"\r\nversion\r\n")
        lines = []
        while not (line := self.stream.readline()).startswith(b"VERSION "):
            assert line, lines
            lines.append(line)
        return b"".join(lines).decode("latin-1").removesuffix("\r\n")


class Response(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class Http:
    def __init__(self, address, tls=None):
        self.connection = (
            http.client.HTTPSConnection(*address, timeout=20, context=tls)
            if tls
            else http.client.HTTPConnection(*address, timeout=20)
        )

    def __call__(self, method, path, body=None, **headers):
        """A dict is sent as JSON. Underscores in a header's name are hyphens."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if isinstance(body, dict):
            body, headers = json.dumps(body), {"Content-Type": "application/json"} | headers
        self.connection.request(method, path, body, headers)
        response = self.connection.getresponse()
        return Response(response.status, response.headers, response.read())

    def close(self):
        self.connection.close()
