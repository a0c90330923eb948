import threading
import time
from types import SimpleNamespace

from hotset.server.settings import Settings
from tests.support.sessions import new_host


def test_an_idle_follower_stops_without_a_last_sleep_on_the_journal():
    follower, sleeps = new_host(Settings()).follower, []
    follower.reader = SimpleNamespace(wait=lambda: sleeps.append(1), wake=list, drain=id)
    thread = threading.Thread(target=follower.run)
    thread.start()
    time.sleep(0.05)  # until it waits to be wanted
    follower.stop()
    thread.join()
    assert sleeps == []
