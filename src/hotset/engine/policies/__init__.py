"""Eviction policies, which the store, `Cache` and the simulator all share.

- `changing`: from one policy to another, in steps, keeping the order of eviction
- `fifo`: first in, first out
- `interface`: the calls that a cache makes, each dispatched to its policy
- `lfu`: least frequently used, with ageing
- `lru`: least recently used
- `sketch`: TinyLFU's compact record of the keys that have left
- `state`: the lists, and the byte in each entry, that a policy works with
- `tinylfu`: Window TinyLFU, with a window that adapts its size
"""

# A stored header names its policy by position, so new names go at the end.
POLICIES = ("lru", "fifo", "lfu", "tinylfu")


def check_policy(policy: str) -> None:
    if policy not in POLICIES:
        raise ValueError(f"policy is {policy!r}, but must be one of {', '.join(POLICIES)}")
