import os

from slowapi import Limiter, _rate_limit_exceeded_handler
from slowapi.errors import RateLimitExceeded
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

import hotset.limits  # noqa: F401

limiter = Limiter(
    lambda: "everyone",
    storage_uri="hotset://site",
    strategy=os.environ["STRATEGY"],
    headers_enabled=True,
)


async def worker(request):
    return Response(headers={"X-Worker": str(os.getpid())})


@limiter.limit("60 per 1000 years")
async def limited(request):
    return await worker(request)


app = Starlette(
    routes=[Route("/worker", worker), Route("/limited", limited)],
    exception_handlers={RateLimitExceeded: _rate_limit_exceeded_handler},
)
app.state.limiter = limiter
