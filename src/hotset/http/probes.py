"""/health and /metrics, which answer even while the data is loading."""

from hotset.commands.dispatch.availability import Availability
from hotset.commands.services.peers import NO_LEASE
from hotset.commands.stats.status import ServerStatus
from hotset.http.request import Request
from hotset.http.responses import json_response, response, unavailable


class ProbeRoutes:
    def __init__(self, status: ServerStatus, availability: Availability) -> None:
        self._status, self._availability = status, availability

    def health(self, request: Request) -> bytes:
        problem = self._problem()
        return unavailable(problem) if problem else json_response({"status": "ok"})

    def metrics(self, request: Request) -> bytes:
        from hotset.http import metrics  # a server that is never scraped need not hold its library

        return response(200, metrics.render(self._status), metrics.CONTENT_TYPE)

    def _problem(self) -> str | None:
        if loading := self._availability.reason(writes=False):
            return loading
        refusal = self._availability.reason(writes=True)
        if refusal and not refusal.startswith("READONLY"):
            return refusal.partition(":")[0]  # anybody may ask, so it names no path
        if topology := self._status.topology():
            if not topology.is_serving:
                return NO_LEASE
            if topology.is_stranded:
                return "CLUSTERDOWN this node cannot reach the others"
        if (primary := self._status.role().primary) and not primary.is_copied:
            return "LOADING this replica has yet to copy its primary"
        return None
