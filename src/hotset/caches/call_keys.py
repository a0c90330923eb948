"""Where the released snapshots and pickles of a Cache look for the `self` in a method's key."""


class Instance:
    """It stood for an instance in another process, so no call has its key."""
