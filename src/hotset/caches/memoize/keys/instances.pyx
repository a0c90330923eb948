"""Stands for a method's `self` in keys, by identity and without keeping it alive.

A token hashes as its instance's address, so a hit needs no table to find it. The address alone
would not do, since a later instance may be given it. So a token is a weak reference that is
equal only to itself.
"""

import os
from weakref import WeakSet

cimport cython


cdef enum:
    FIRST_PRUNING = 64  # keys

cdef object all_instances = WeakSet()


def forget_instances_of(kind):
    """They are to be keyed otherwise, so a hit must no longer find them by their addresses."""
    cdef Instances instances
    for instances in list(all_instances):
        for token in list(instances.tokens.values()):
            if isinstance(token(), kind):
                instances._forget(token)


@cython.final
cdef class InstanceToken(ReferenceType):
    def __hash__(self):
        return self.hashed

    def __richcmp__(self, other, int operation):
        """A weak reference would compare the instances."""
        return NotImplemented

    def __reduce__(self):
        """Another process has no such instance."""
        return object, ()

    cdef int remember(self, object key, object cache) except -1:
        """Note one of the instance's keys. Now and then, forget those that have left the cache."""
        if len(self.keys) >= self.prune_at:
            self.keys.difference_update([each for each in self.keys.copy() if each not in cache])
            self.prune_at = 2 * len(self.keys) + FIRST_PRUNING
        self.keys.add(key)
        return 0

    cdef bytes name(self):
        """For a cache that processes share, in which no other instance may ever have it."""
        if self.random_name is None:
            fresh = os.urandom(16)
            with cython.critical_section(self):
                if self.random_name is None:
                    self.random_name = fresh
        return self.random_name


@cython.final
cdef class Instances:
    """One method's tokens. If it is given a Cache, an instance's entries go when it does.

    Other caches are bounded, and a finalizer must not wait for their locks.
    """

    def __init__(self, cache):
        self.tokens, self.cache, self.on_death = {}, cache, self._forget
        all_instances.add(self)

    cdef InstanceToken token_for(self, object instance):
        address = <size_t><void*>instance
        cdef InstanceToken token = self.tokens.get(address)
        if token is not None and token.stands_for(<PyObject*>instance):
            return token
        if token is not None:  # its callback failed, as at the limit of recursion
            self._forget(token)
        try:
            token = InstanceToken(instance, self.on_death)
        except TypeError:
            kind = type(instance).__qualname__
            raise TypeError(f"{kind} instances cannot be weakly referenced") from None
        token.address, token.hashed = address, hash_of_token_for(<PyObject*>instance)
        token.keys, token.prune_at = set(), FIRST_PRUNING
        return self.tokens.setdefault(address, token)

    cpdef remember(self, key, instance):
        """Note a key that has been stored, so that it goes when its instance does."""
        cdef InstanceToken token = self.tokens.get(<size_t><void*>instance)
        if token is not None and self.cache is not None:
            token.remember(key, self.cache)

    def _forget(self, InstanceToken token not None):
        if self.tokens.get(token.address) is token:
            del self.tokens[token.address]
        while token.keys:
            self.cache.delete(token.keys.pop())
