from hotset.engine.store.database import Database

def exchange(
    db: Database,
    name: bytes,
    expected: tuple[bytes, int] | bool,
    new: tuple[bytes, int] | None,
    ttl: int | None,
) -> bool: ...
