from typing_extensions import Buffer, disjoint_base

from hotset.persistence.entries import Entry

@disjoint_base
class RecordCounts:
    records: int
    pickles: int
    pickled_keys: int
    retimes: int
    postponements: int
    patches: int
    def add(self, payload: Buffer, *, only_puts: bool = False) -> bool: ...

def pack_entry(entry: Entry) -> bytes: ...
def unpack_entries(payload: Buffer) -> list[Entry]: ...
