"""Snapshots and the append log, in one format that docs/reference/formats.md describes.

- `disk`: every call that changes a disk, and files that appear whole or not at all
- `dumper`: turns a store's entries into records, while others go on using it
- `entries`: a snapshot's entry, as Python sees it
- `filters`: picks among records by hash slot or by kind
- `folder`: a data folder's lock and files, and which of them make up the data
- `frames`: a file's header and checksummed frames, and the search for damage
- `journal_drain`: turns the journal into records for the log and for replicas
- `json_lines`: entries as JSON Lines
- `log`: the append log
- `log_index`: finds the logs' last record of each key, so that they need not be replayed
- `manager`: the persistence manager, which restores a store and then runs the log and snapshots
- `patches`: applies the records that change only a part of a large value
- `record_table`: a table of records by key, for the indexes of logs and of patches
- `records`: the format of one change, and its checks
- `recovery`: checks a folder, and restores its data into a store
- `repair`: cuts a damaged folder back to what is sound
- `reply_barrier`: holds back the replies to writes until the log has them
- `reserve`: disk space that is kept back for when the disk is full
- `restorer`: applies records to a store
- `snapshots`: writes and reads snapshot files, without a store
- `store_snapshots`: saves a store to a snapshot file, and restores one into it
"""
