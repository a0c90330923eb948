"""Tells schemathesis of the rules that OpenAPI cannot state, since they span a query and a body."""

import schemathesis
from schemathesis.core.failures import AcceptedNegativeData
from schemathesis.openapi.checks import RejectedPositiveData


@schemathesis.hook
def filter_failure(context, failure, case, response):
    query, has_two_places = case.query or {}, case.path in ("/get", "/delete")
    if isinstance(failure, AcceptedNegativeData):
        return not (has_two_places and query.get("key") and _blames_the_body(case))
    if isinstance(failure, RejectedPositiveData):
        lacks_key = has_two_places and "key" not in query and not isinstance(case.body, dict)
        has_two_ttls = "ttl" in query and isinstance(case.body, dict) and "ttl" in case.body
        return not (lacks_key or (case.method == "PUT" and has_two_ttls))
    return True


def _blames_the_body(case):
    """Which is not read if the query has the key."""
    return any(
        place.value == "body" and part.mode.is_negative
        for place, part in case.meta.components.items()
    )
