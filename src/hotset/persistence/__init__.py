"""Snapshots and the append log, in one format that docs/persistence.md describes."""
