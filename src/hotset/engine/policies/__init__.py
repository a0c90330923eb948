"""Eviction policies, one a module. `hotset.engine.policies.interface` is their common interface."""

# A stored header names its policy by position, so new names go at the end.
POLICIES = ("lru", "fifo", "lfu", "tinylfu")


def check_policy(policy: str) -> None:
    if policy not in POLICIES:
        raise ValueError(f"policy is {policy!r}, but must be one of {', '.join(POLICIES)}")
