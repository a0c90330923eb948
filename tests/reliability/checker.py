"""Decides whether a history of calls is linearizable, by Wing and Gong's search with Lowe's memo.

Keys are independent, so each is searched alone. A client makes one call at a time, so the
calls that have been placed are known from how far each client has come.
"""

from collections import defaultdict
from typing import NamedTuple


class Call(NamedTuple):
    client: str
    key: str
    verb: str
    argument: int | None
    result: int | bool | None
    start: int
    end: int


def step(value, call):
    """The model: a key's next value, and what the call returns. An absent key is None."""
    match call.verb:
        case "get":
            return value, value
        case "set":
            return call.argument, None
        case "add":
            return (call.argument, True) if value is None else (value, False)
        case "delete":
            return None, value is not None
        case "incr_if_present" if value is None:
            return None, None
        case "incr" | "incr_if_present":
            return (value or 0) + 1, (value or 0) + 1
    raise ValueError(call.verb)


def violation(history):
    """None, or else a sentence on where the longest order of some key's calls is stuck."""
    return next(filter(None, map(_search, _grouped(history, "key"))), None)


def overlaps(history):
    """Each pair of calls on one key that were under way at the same time."""
    for calls in _grouped(history, "key"):
        running = []
        for call in calls:
            running = [each for each in running if each.end > call.start]
            yield from ((each, call) for each in running)
            running.append(call)


def _grouped(calls, field):
    groups = defaultdict(list)
    for call in sorted(calls, key=lambda call: call.start):
        groups[getattr(call, field)].append(call)
    return list(groups.values())


def _search(calls):
    clients = _grouped(calls, "client")
    first = (0,) * len(clients), None
    pending, seen, furthest, stuck = [first], {first}, -1, None
    while pending:
        places, value = pending.pop()
        heads = {n: clients[n][at] for n, at in enumerate(places) if at < len(clients[n])}
        if not heads:
            return None
        first_end = min(call.end for call in heads.values())
        ready = {n: call for n, call in heads.items() if call.start <= first_end}
        if sum(places) > furthest:
            furthest, stuck = sum(places), (value, [*ready.values()])
        # The call that ended first is the likeliest to be next, so it is tried first.
        for n in sorted(ready, key=lambda n: -ready[n].end):
            next_value, result = step(value, ready[n])
            state = (*places[:n], places[n] + 1, *places[n + 1 :]), next_value
            if result == ready[n].result and state not in seen:
                seen.add(state)
                pending.append(state)
    return "from the value {}, no order goes on with {}".format(*stuck)
