"""The headers that make a request conditional or partial. None of them is ever passed over."""

from hotset.commands.http.preconditions import Preconditions, is_list_of_tags
from hotset.http.request import HttpError, Request

CONDITIONS = (b"if-match", b"if-none-match")


def preconditions_of(request: Request) -> Preconditions | None:
    headers = request.headers
    if b"if-match" not in headers and b"if-none-match" not in headers:
        return None
    for name in CONDITIONS:
        if name in headers and not is_list_of_tags(headers[name]):
            raise HttpError(400, f"{name.decode().title()} must be * or ETags with their quotes")
    return Preconditions(*(headers.get(name, b"") for name in CONDITIONS))


def check_write(request: Request, *, takes_conditions: bool) -> None:
    """Refuse what would otherwise overwrite more than the client means to."""
    if b"content-range" in request.headers:
        raise HttpError(400, "a value is written whole, so send no Content-Range")
    if not takes_conditions and any(name in request.headers for name in CONDITIONS):
        raise HttpError(400, "only /v1/cache/KEY takes If-Match and If-None-Match")
