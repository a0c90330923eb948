"""Records hotset's public surface as its users meet it, and imports nothing private to do so.

Run `python -m tests.compatibility.surface FOLDER` with a release installed to pin that release.
"""

import inspect
import json
import re
import sys
from importlib import import_module
from pathlib import Path

import hotset
from tests.support.servers import run_hotset, running_hotset

ADAPTERS = ["django.HotsetCache", "flask.HotsetCache", "prometheus.CacheCollector"]
# These protocols cannot list their commands, so each is tried.
LINE_REQUESTS = [
    "SET k 1 60000",
    "GET k",
    "EXISTS k",
    "INCR k",
    "MGET k absent",
    "KEYS k*",
    "DEL k",
    "PING",
    "QUIT",
]
MEMCACHED_REQUESTS = [
    "add k 0 0 1\r\n1",
    "set k 0 0 1\r\n1",
    "replace k 0 0 1\r\n2",
    "append k 0 0 1\r\n0",
    "prepend k 0 0 1\r\n1",
    "cas absent 0 0 1 1\r\n1",
    "get k",
    "gets absent",
    "gat 60 k",
    "gats 60 absent",
    "touch k 60",
    "incr k 5",
    "decr k 5",
    "delete k",
    "verbosity 1",
    "flush_all",
]


def parameters_of(function):
    """Each parameter's name, how it may be passed, and its default; or None if they are hidden."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return _embedded_parameters(function)
    return [
        [each.name, each.kind.name, _spell_default(each.default)]
        for each in parameters
        if each.name != "self"
    ]


def _embedded_parameters(function):
    """Cython puts a method's signature in the first line of its docstring."""
    match = re.match(r"[\w.]+\(self,? ?(.*)\)$", (function.__doc__ or "").partition("\n")[0])
    if not match:
        return None
    parameters = [each.partition("=") for each in match[1].split(", ") if each]
    return [
        [
            name.split()[-1],
            "POSITIONAL_OR_KEYWORD",
            "..." if default == "UNSET" else default or None,
        ]
        for name, _, default in parameters
    ]


def _spell_default(default):
    if default is inspect.Parameter.empty:
        return None
    return repr(default) if isinstance(default, int | float | str | None) else "..."


def _members(name, thing):
    """A thing's public attributes, less those that come with a built-in error or tuple."""
    inherited = {*dir(OSError), *dir(tuple)}
    for attribute in dir(thing):
        if not attribute.startswith("_") and attribute not in inherited:
            member = getattr(thing, attribute, None)
            yield (
                f"{name}.{attribute}",
                parameters_of(member) if inspect.isroutine(member) else None,
            )


def library():
    """Each public name, with its parameters if it can be called."""
    public = {name: getattr(hotset, name) for name in hotset.__all__}
    for path in ADAPTERS:
        module, _, name = path.partition(".")
        public[path] = getattr(import_module(f"hotset.{module}"), name)
    names = {}
    for name, thing in public.items():
        is_error = isinstance(thing, type) and issubclass(thing, Exception)
        names[name] = None if is_error else parameters_of(thing)
        names |= _members(name, thing) if isinstance(thing, type) else {}
    cache = hotset.Cache(10)
    names |= {f"Cache().{name}": None for name in vars(cache) if not name.startswith("_")}
    memoized = hotset.cached(abs)
    for name in "cache", "cache_info", "cache_clear", "invalidate", "__wrapped__":
        if hasattr(memoized, name):
            names[f"cached().{name}"] = None
    return names


def error_bases():
    errors = [getattr(hotset, name) for name in hotset.__all__]
    return [
        f"{error.__name__} is a {base.__name__}"
        for error in errors
        if isinstance(error, type) and issubclass(error, Exception)
        for base in error.__mro__[1:-3]
    ]


def flags():
    subcommands = re.findall(r"(?m)^    (\w+) ", run_hotset("--help", text=True).stdout)
    found = [f"hotset {name}" for name in subcommands]
    for name in subcommands:
        for line in re.findall(
            r"(?m)^  (-\S.*?)(?:  |$)", run_hotset(name, "--help", text=True).stdout
        ):
            found += [f"hotset {name} {flag}" for flag in re.findall(r"(?:^|, )(--?[\w-]+)", line)]
    return found


def served(server):
    """The names that a running server offers on each of its protocols."""
    redis, http, line, memcached = server.redis(), server.http(), server.line(), server.memcached()
    commands = [each for parent in redis("COMMAND") for each in (parent, *parent[9])]
    paths = http("GET", "/openapi.json").json["paths"]
    return {
        "commands": [f"{each[0].decode()} of {each[1]} words" for each in commands],
        "config": [name.decode() for name in redis("CONFIG", "GET", "*")[::2]],
        "info": list(redis.info()),
        "routes": [f"{method} {path}" for path, methods in paths.items() for method in methods],
        "stats": list(http("GET", "/v1/stats").json),
        "metrics": re.findall(r"(?m)^# TYPE (hotset.+)", http("GET", "/metrics").body.decode()),
        "line": [f"{request} -> {line(request)}" for request in LINE_REQUESTS],
        "memcached": [f"{request} -> {memcached(request)}" for request in MEMCACHED_REQUESTS],
    }


def names():
    """All of the surface but the library's signatures, as lists of text by kind."""
    with running_hotset("--memcached-port", 0) as server:
        kinds = {"errors": error_bases(), "flags": flags(), **served(server)}
    return {kind: sorted(set(each)) for kind, each in kinds.items()}


def _write(path, record):
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    _write(Path(sys.argv[1], "library.json"), library())
    Path(sys.argv[1], "names.json").write_text(json.dumps(names(), indent=1) + "\n")
