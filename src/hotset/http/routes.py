"""Which route answers each method and path."""

from types import MethodType

from hotset.commands.stats.status import HttpRoute
from hotset.http.calls import Route
from hotset.http.conditions import check_write
from hotset.http.dashboard import PAGE_FILES, page_file
from hotset.http.inspection import InspectionRoutes
from hotset.http.key_routes import CACHE, KeyRoutes
from hotset.http.openapi import DOCUMENT
from hotset.http.probes import ProbeRoutes
from hotset.http.request import HttpError, Request
from hotset.http.responses import json_response

_KEY_ROUTES = {
    ("GET", CACHE.decode()): KeyRoutes.get,
    ("PUT", CACHE.decode()): KeyRoutes.put,
    ("DELETE", CACHE.decode()): KeyRoutes.delete,
    ("POST", "/v1/batch/set"): KeyRoutes.batch_set,
    ("POST", "/v1/batch/get"): KeyRoutes.batch_get,
    ("POST", "/v1/batch/delete"): KeyRoutes.batch_delete,
    ("POST", "/set"): KeyRoutes.simple_set,
    ("GET", "/get"): KeyRoutes.simple_get,
    ("DELETE", "/delete"): KeyRoutes.simple_delete,
}
# A route's timer is its place in this list. The others are not timed.
TIMED_ROUTES: list[HttpRoute] = list(_KEY_ROUTES)
PLAIN_GET = TIMED_ROUTES.index(("GET", CACHE.decode()))


class Routes:
    def __init__(self, keys: KeyRoutes, inspection: InspectionRoutes, probes: ProbeRoutes) -> None:
        untimed: dict[bytes, dict[bytes, Route]] = {
            b"/v1/stats": {b"GET": inspection.stats},
            b"/v1/curve": {b"GET": inspection.curve},
            b"/v1/hotkeys": {b"GET": inspection.hot_keys},
            b"/v1/cluster": {b"GET": inspection.cluster},
            b"/v1/keys": {b"GET": inspection.keys},
            b"/v1/entry": {b"GET": inspection.entry, b"DELETE": inspection.delete_entry},
            b"/metrics": {b"GET": probes.metrics},
            b"/health": {b"GET": probes.health},
            b"/openapi.json": {b"GET": lambda _: json_response(DOCUMENT)},
            **{path: {b"GET": page_file} for path in PAGE_FILES},
        }
        self.table: dict[bytes, dict[bytes, tuple[Route, int | None]]] = {
            path: {method: (route, None) for method, route in methods.items()}
            for path, methods in untimed.items()
        }
        for timer, ((method, path), route) in enumerate(_KEY_ROUTES.items()):
            methods = self.table.setdefault(path.encode(), {})
            methods[method.encode()] = MethodType(route, keys), timer
        for methods in self.table.values():
            if b"GET" in methods:
                methods[b"HEAD"] = methods[b"GET"]

    def find(self, request: Request) -> tuple[Route, int | None]:
        """The request's route, and its timer if it has one."""
        path = request.path
        methods = self.table.get(CACHE if path.startswith(CACHE) else path)
        if methods is None:
            if path.startswith(b"http://"):  # as a proxy sends it
                request.path = b"/" + path.removeprefix(b"http://").partition(b"/")[2]
                return self.find(request)
            raise HttpError(404, "there is no such route; /openapi.json lists them")
        if request.method not in methods:
            allowed = b", ".join(methods)
            raise HttpError(405, f"this route takes {allowed.decode()}", b"Allow: %b\r\n" % allowed)
        if request.method not in (b"GET", b"HEAD"):
            check_write(request, takes_conditions=path.startswith(CACHE))
        return methods[request.method]
