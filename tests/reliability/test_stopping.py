import threading
import time
from types import SimpleNamespace

from hotset.server.settings.options import Settings
from tests.support.sessions import Parts


def test_an_idle_notifier_stops_without_a_last_sleep_on_the_journal():
    notifier, sleeps = Parts(Settings()).notifier, []
    notifier.reader = SimpleNamespace(wait=lambda: sleeps.append(1), wake=list, drain=id)
    thread = threading.Thread(target=notifier.run)
    thread.start()
    time.sleep(0.05)  # until it waits to be wanted
    notifier.stop()
    thread.join()
    assert sleeps == []
