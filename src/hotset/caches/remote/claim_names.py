"""The name of a key's claim.

Scripts use both keys, so they must be in one slot of a cluster. The name is a stored format:
processes that named it differently would each load the key.
"""

from binascii import crc_hqx

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

_MARK = b"\x00hotset-lease"
_SUFFIX_SIZE = len(_MARK) + 2


def claim_name(name: bytes) -> bytes:
    """The name of a key's claim: the key, a mark, and two bytes that put it in the same slot."""
    start, slot = name + _MARK, key_slot(name)
    for crc in range(slot, 2**16, REDIS_CLUSTER_HASH_SLOTS):
        for _ in range(16):  # CRC16's steps, backwards
            crc = (crc ^ 0x11021) >> 1 if crc & 1 else crc >> 1
        candidate = start + (crc ^ crc_hqx(start, 0)).to_bytes(2)
        if key_slot(candidate) == slot:  # unless those bytes happen to close a hash tag
            break
    return candidate


def is_claim(name: bytes) -> bool:
    return name[-_SUFFIX_SIZE:-2] == _MARK


def claimed_name(name: bytes) -> bytes:
    """The key that a claim is for. Any other name is returned as it is."""
    return name[:-_SUFFIX_SIZE] if is_claim(name) else name
