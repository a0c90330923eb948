"""Random requests go to hotset and to a real memcached, which must give the same replies."""

import random
import re
import subprocess
import time

import pytest

from tests.support.servers import running_memcached

KEYS = ["a", "b", "c", "noreply", "é:\x01", "k" * 250]
NUMBERS = [0, 1, 7, 10, 2**32, 2**63 - 1, 2**63, 2**64 - 1, 2**64, "007", "+1", "x"]
# None has a minus sign, for which memcached looks even past the end of a large number.
VALUES = [*NUMBERS, "", "5 ", "text\r\nmore", "v" * 1500, "w" * 9000]


class Generator:
    def __init__(self, seed):
        self.random, self.now = random.Random(seed), int(time.time())

    def pick(self, *choices):
        return self.random.choice(choices)

    def exptime(self):
        return self.pick(0, 0, 1000, 2_592_000, 2_592_001, self.now + 10**7, -1)

    def request(self):
        """A cas has {} where its number goes."""
        pick, key, quiet = self.pick, self.pick(*KEYS), self.pick("", "", "", " noreply")
        keys, value = " ".join(self.random.choices(KEYS, k=pick(1, 1, 3))), str(pick(*VALUES))
        head = f"{key} {pick(0, 0, 1, 2**32 - 1)} {self.exptime()} {len(value)}"
        return key, pick(
            f"set {head}{quiet}\r\n{value}",
            f"{pick('set', 'add', 'replace', 'append', 'prepend')} {head}{quiet}\r\n{value}",
            f"cas {head} {{}}{quiet}\r\n{value}",
            f"{pick('get', 'gets', 'gets')} {keys}",
            f"{pick('gat', 'gats')} {pick(0, 1000, 'x')} {keys}",
            f"{pick('incr', 'decr')} {key} {pick(*NUMBERS, -1)}{quiet}",
            f"touch {key} {self.exptime()}{quiet}",
            pick(
                f"delete {key}{quiet}", f"delete {key} 0", "verbosity 0", "nosuch", "get", "touch a"
            ),
        )


@pytest.mark.parametrize("seed", [1, 2])
def test_random_requests_get_memcacheds_replies(server, program, seed):
    generator, swaps = Generator(seed), 0
    with running_memcached(program("memcached", "memcached")) as real:
        sides = [(server.memcached(), {}), (real.memcached(), {})]
        for _ in range(6000):
            (key, request), replies = generator.request(), []
            for client, uniques in sides:
                reply = client(request.replace("{}", uniques.get(key.encode(), "1")))
                for name, unique in re.findall(r"VALUE (\S+) \d+ \d+ (\d+)\r", reply):
                    uniques[name.encode("latin-1")] = unique
                replies.append(re.sub(r"(VALUE \S+ \d+ \d+) \d+\r", r"\1 N\r", reply))
            assert replies[0] == replies[1], request[:300]
            swaps += request.startswith("cas") and replies[0] == "STORED"
            if request.startswith(("incr", "decr")):  # memcached pads a number that got shorter
                for client, _ in sides:
                    if found := re.match(
                        r"VALUE \S+ (\d+) \d+\r\n(\d+) *\r\nEND", client(f"get {key}")
                    ):
                        client(f"set {key} {found[1]} 0 {len(found[2])}\r\n{found[2]}")
    assert swaps > 30


def test_memccapable(server, program):
    command = [program("memccapable", "libmemcached-tools"), "-a", "-t", "20", "-h", "127.0.0.1"]
    result = subprocess.run([*command, "-p", str(server.ports["memcached"])], capture_output=True)
    assert (result.returncode, b"All tests passed" in result.stdout) == (0, True), result.stdout
