"""A persistence manager in the test's own process, and folders for it."""

from contextlib import contextmanager

from hotset.engine.store.anonymous import create_store
from hotset.engine.store.header import Header
from hotset.persistence.folder import Folder
from hotset.persistence.manager import PersistenceManager
from hotset.persistence.recovery import recover
from hotset.protocols.resp import RespSession
from tests.support.clients import encode
from tests.support.histories import as_transaction
from tests.support.servers import eventually
from tests.support.sessions import new_session


def new_store(max_bytes=4 * 1024**2, **options):
    return create_store(Header.new(max_bytes, **options))


def recovered(path, **options):
    recover(Folder(path), store := new_store(**options), lambda share: None)
    return store


def contents_of(path):
    return {each.name: each.read_bytes() for each in path.iterdir() if each.is_file()}


def restore(path, contents):
    path.mkdir(exist_ok=True)
    for each in path.iterdir():
        each.unlink()
    for name, data in contents.items():
        (path / name).write_bytes(data)
    return path


class Kept:
    def __init__(self, folder, store, fsync):
        self.store, self._session = store, new_session(RespSession, store, is_frozen=False)
        self.persistence = PersistenceManager(folder, store, fsync, on_change=int, on_progress=int)

    def write(self, *commands):
        request = b"".join(encode(*words) for words in as_transaction(commands))
        assert not self._session.feed(request).startswith(b"-")

    def is_acknowledged(self):
        self.persistence.barrier.ask()
        return self.persistence.barrier.is_open_to(self.persistence.barrier.mark())

    def write_and_wait(self, *commands):
        self.write(*commands)
        eventually(self.is_acknowledged, pause=0.0002)

    def save(self):
        return self.persistence.request_snapshot().result(20)


@contextmanager
def keeping(path, disk=None, fsync="always", store=None, saves=False):
    kept = Kept(Folder(path, disk), store or new_store(), fsync)
    try:
        kept.persistence.restore()
        yield kept
    finally:
        kept.persistence.close(saves=saves)
