import zlib


def scan_all(db, count=100):
    return [key for keys in db.scan_all(count) for key in keys]


def sweep_all(store):
    while store.sweep(1000):
        pass


def beside_sketches(store, size):
    """A size, less the part of the store that tinylfu keeps for itself."""
    return size - (store.header.max_bytes // 32 if store.header.policy == "tinylfu" else 0)


def value_of(db, key):
    record = db.get(key)
    return record and record[0]


def sealed(key, filler):
    """A value that shows whether it is whole, and whose it is."""
    return zlib.crc32(key + filler).to_bytes(4) + filler


def is_sealed(key, value):
    return value == sealed(key, value[4:])
