"""A WSGI application that makes and uses its cache as it is imported, as under `--preload`."""

import os
import time

from hotset import RemoteCache, cached

cache = RemoteCache(os.environ["SITE_CACHE_URL"], prefix=f"{os.urandom(8).hex()}:", timeout=20)


@cached(cache, ttl=60)
def page(path):
    time.sleep(0.05)
    return f"{path} {cache.incr('runs' + path)}"


page("/warm")


def application(environ, start_response):
    """Concurrent loads begin in one turn of the worker's hub, as they do under load."""
    import gevent.pool

    pages = gevent.pool.Group().map(page, [f"{environ['PATH_INFO']}{n % 10}" for n in range(20)])
    start_response("200 OK", [])
    return ["\n".join(pages).encode()]
