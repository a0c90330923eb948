import subprocess

import pytest
from prometheus_client import CollectorRegistry, generate_latest

from hotset import Cache, SharedCache, cached
from hotset.prometheus import CacheCollector


@pytest.mark.usefixtures("store_dir")
def test_the_collector_reports_each_cache_by_name(program):
    local, shared, double = Cache(1), SharedCache("app"), cached(lambda n: 2 * n)
    registry = CollectorRegistry()
    registry.register(CacheCollector({'a "local"\n': local, "shared": shared, "double": double}))
    local.set_many({"a": 1, "b": 2})
    shared.get("absent")
    assert [double(1), double(1)] == [2, 2]

    def figure(name, cache):
        return registry.get_sample_value(f"hotset_{name}", {"cache": cache})

    assert figure("evictions_total", 'a "local"\n') == figure("entries", 'a "local"\n') == 1
    assert (figure("misses_total", "shared"), figure("capacity_bytes", "shared")) == (1, 2**25)
    assert (figure("hits_total", "double"), figure("capacity_bytes", "double")) == (1, None)
    promtool = [program("promtool", "prometheus"), "check", "metrics"]
    subprocess.run(promtool, input=generate_latest(registry), check=True)
    shared.close()
    assert (figure("entries", "shared"), figure("entries", "double")) == (None, 1)


@pytest.mark.parametrize("caches", [Cache(), [Cache()], {"plain": {}}])
def test_it_takes_only_caches_by_name(caches):
    with pytest.raises(TypeError, match="cache"):
        CacheCollector(caches)
