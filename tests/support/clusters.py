"""A real etcd, hotset's nodes on it, and a real Valkey cluster."""

import base64
import json
import shutil
import signal
import subprocess
import tempfile
import uuid
from contextlib import ExitStack, contextmanager

import httpx
import redis

from tests.support.servers import eventually, free_port, running_hotset, running_valkey

SLOTS = 16384
_unfinished = shutil.ignore_patterns("*.tmp")


class Etcd:
    def __init__(self, command, folder, host, scheme, flags, tls):
        self.url, peers = f"{scheme}://{host}:{free_port()}", f"http://127.0.0.1:{free_port()}"
        self._data, self._backup = f"{folder}/data", f"{folder}/backup"
        self._command = [*command, "--data-dir", self._data, *map(str, flags)]
        self._command += ["--listen-client-urls", self.url, "--advertise-client-urls", self.url]
        self._command += ["--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers]
        self._command += ["--initial-cluster", f"default={peers}"]
        self._command += ["--heartbeat-interval", "20", "--election-timeout", "200"]
        self.client = httpx.Client(base_url=self.url, verify=tls or True, trust_env=False)

    def start(self):
        self.process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)
        eventually(self._is_healthy)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def back_up(self):
        self.process.send_signal(signal.SIGSTOP)
        shutil.copytree(f"{self._data}/member", f"{self._backup}/member", ignore=_unfinished)
        self.process.send_signal(signal.SIGCONT)

    def restore(self):
        """Put the backup in the place of its data, while it is down."""
        shutil.rmtree(self._data)
        shutil.move(self._backup, self._data)

    def require_password(self, password):
        """Of the user root. It needs --bcrypt-cost 4 to be quick."""
        self.call("auth/user/add", name="root", password=password)
        self.call("auth/role/add", name="root")
        self.call("auth/user/grant", user="root", role="root")
        self.call("auth/enable")

    def keys(self, prefix):
        ends = {"key": _base64(prefix.encode()), "range_end": _base64(prefix.encode() + b"\xff")}
        found = self.call("kv/range", **ends, keys_only=True).get("kvs", ())
        return [base64.b64decode(each["key"]).decode().removeprefix(prefix) for each in found]

    def call(self, path, **body):
        return self.client.post(f"/v3/{path}", json=body).raise_for_status().json()

    def put(self, key, value):
        self.call("kv/put", key=_base64(key.encode()), value=_base64(value))

    def _is_healthy(self):
        assert self.process.poll() is None
        try:
            return self.client.get("/health").is_success
        except httpx.TransportError:
            return False


def _base64(data):
    return base64.b64encode(data).decode()


@contextmanager
def running_etcd(binary, *flags, host="127.0.0.1", tls=None):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        etcd = Etcd([binary], folder, host, "https" if tls else "http", flags, tls)
        try:
            etcd.start()
            yield etcd
        finally:
            etcd.kill()
            etcd.client.close()


class Cluster:
    """Unless the flags say otherwise, its lease is long enough for a busy machine."""

    def __init__(self, url, *flags):
        self.name, self.nodes, self.password, self.tls = uuid.uuid4().hex, [], None, None
        self._flags = ["--cluster", url, "--cluster-name", self.name, "--cluster-lease", 20]
        self._flags += flags
        self._cleanup, self._clients = ExitStack(), ExitStack()

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self.close_clients()
        for node in self.nodes:
            node.kill()  # or each would wait to hand its slots to the next
        return self._cleanup.__exit__(*failure)

    def add(self, *flags, host="127.0.0.1", **options):
        node = self._cleanup.enter_context(running_hotset(*self._flags, *flags, **options))
        node.host, node.tls = host, self.tls
        self.nodes.append(node)
        return node

    def grow(self, count):
        for _ in range(count):
            self.add()
        return self.settle()

    def living(self):
        return [node for node in self.nodes if node.process.poll() is None]

    def settle(self, nodes=None):
        """Wait until the nodes see each other and no others, with nothing left to move."""
        nodes = nodes or self.living()

        def has_settled():
            seen = [self.status(node) for node in nodes]
            return len({each["epoch"] for each in seen}) == 1 and all(
                each["state"] == "ok" and each["is_settled"] and len(each["nodes"]) == len(nodes)
                for each in seen
            )

        eventually(has_settled, 60, 0.05)
        return self

    def status(self, node):
        client = node.redis()
        try:
            if self.password:
                client("AUTH", self.password)
            return json.loads(client("CLUSTER", "STATUS"))
        except ConnectionError:  # it has lost its lease, and with that its clients
            return self.status(node)
        finally:
            client.close()

    def ids(self):
        return [node.redis()("CLUSTER", "MYID") for node in self.living()]

    def await_failsafes(self, etcd):
        """Wait until every node has a record that names all the others as its peers."""
        ends = {"key": f"/hotset/{self.name}/nodes/", "range_end": f"/hotset/{self.name}/nodes0"}

        def are_complete():
            found = etcd.call("kv/range", **{k: _base64(v.encode()) for k, v in ends.items()})[
                "kvs"
            ]
            documents = [json.loads(base64.b64decode(each["value"])) for each in found]
            seen = [each["seen_revision"] for each in documents if "seen_revision" in each]
            return len(seen) == len(self.living()) and len(set(seen)) == 1

        eventually(are_complete)
        return self

    def owner_of(self, key, asking=None):
        client = (asking or self.living()[0]).redis()
        slot, ranges = client("CLUSTER", "KEYSLOT", key), client("CLUSTER", "SLOTS")
        client.close()
        (address,) = [f"{at[0].decode()}:{at[1]}" for a, b, at in ranges if a <= slot <= b]
        return next(node for node in self.living() if node.address == address)

    def key_of(self, node, prefix="k"):
        return next(key for n in range(999) if self.owner_of(key := f"{prefix}{n}") is node)

    def client(self, **options):
        """redis-py's, on its defaults."""
        node = self.living()[0]
        client = redis.RedisCluster(node.host, node.ports["redis"], **options)
        return self._clients.enter_context(client)

    def close_clients(self):
        self._clients.close()
        for node in self.nodes:
            node.close_clients()


@contextmanager
def running_valkey_cluster(binary):
    with ExitStack() as cleanup:
        buses = [free_port() for _ in range(3)]
        flags = "--cluster-enabled", "yes", "--cluster-port"
        nodes = [cleanup.enter_context(running_valkey(binary, *flags, bus)) for bus in buses]
        clients = [node.redis() for node in nodes]
        for number, client in enumerate(clients):
            client("CLUSTER", "ADDSLOTSRANGE", number * SLOTS // 3, (number + 1) * SLOTS // 3 - 1)
            client("CLUSTER", "SET-CONFIG-EPOCH", number + 1)
        for client in clients[1:]:
            client("CLUSTER", "MEET", nodes[0].host, nodes[0].ports["redis"], buses[0])
        eventually(lambda: all(b"cluster_state:ok" in each("CLUSTER", "INFO") for each in clients))
        yield nodes
