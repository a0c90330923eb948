"""The Python library: the caches, loading, and memoizing."""
