from hotset.engine.store.database import Database

def read_record(
    db: Database, name: bytes, reinserts: bool
) -> tuple[bytes, float | None] | None: ...
def swap_record(
    db: Database, name: bytes, old: bytes | None, new: bytes, ttl: int | None
) -> bool: ...
