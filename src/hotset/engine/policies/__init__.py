"""Eviction policies, one a module. `hotset.engine.policy` is their common interface."""

# A stored header names its policy by position, so new names go at the end.
POLICIES = ("lru", "fifo", "lfu")
