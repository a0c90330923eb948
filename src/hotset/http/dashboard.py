"""The dashboard's files. Its figures come from the same routes that anyone may use."""

from functools import cache
from importlib import resources

from hotset.http.request import Request
from hotset.http.responses import response

_SCRIPT = b"text/javascript; charset=utf-8"
PAGE_FILES = {
    b"/": ("index.html", b"text/html; charset=utf-8"),
    b"/static/style.css": ("style.css", b"text/css; charset=utf-8"),
    b"/static/icon.svg": ("icon.svg", b"image/svg+xml"),
} | {
    f"/static/{name}.js".encode(): (f"{name}.js", _SCRIPT)
    for name in ("api", "browser", "charts", "cluster", "format", "main")
}
# Even if a key were ever taken for HTML, it could run nothing and send nothing away.
_HEADERS = (
    b"Content-Security-Policy: default-src 'self'; base-uri 'none'; form-action 'none'; "
    b"frame-ancestors 'none'; require-trusted-types-for 'script'\r\n"
)


def page_file(request: Request) -> bytes:
    name, content_type = PAGE_FILES[request.path]
    return response(200, _read(name), content_type, _HEADERS)


@cache
def _read(name: str) -> bytes:
    return resources.files("hotset.http").joinpath("static", name).read_bytes()
