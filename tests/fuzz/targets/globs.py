"""Glob patterns match what a plain automaton does. An input is a pattern, a zero byte and a key."""

from hotset.commands.services.globs import matcher

_STAR, _EVERY_BYTE = None, frozenset(range(256))


def seeds():
    yield from [b"user:*:?\0user:12:a", b"a*a*a*b\0aaaaaaab", b"\\*[\\]x]\\\0*]\\", b"*\0"]
    yield from [b"[a-c][^a-c][z-x]\0bdy", b"[]\0a", b"[^]\0\n", b"[a-]x]\0^", b"[ab\0a"]


def check(data):
    pattern, _, key = data.partition(b"\0")
    steps = list(_steps(pattern))
    fitting = b"".join(key if step is _STAR else bytes(sorted(step)[-1:]) for step in steps[:50])
    for text in key, pattern, fitting[:200], fitting[:200][:-1]:
        assert bool(matcher(pattern)(text)) == _matches(steps, text), (pattern, text)


def _steps(pattern):
    """Each is a star, or the bytes that may come next."""
    rest = list(reversed(pattern))
    while rest:
        byte = rest.pop()
        if byte == ord("*"):
            yield _STAR
        elif byte == ord("?"):
            yield _EVERY_BYTE
        elif byte == ord("["):
            yield _members(rest)
        else:
            yield {rest.pop() if byte == ord("\\") and rest else byte}


def _members(rest):
    """As in Redis, the end of the pattern closes a class, and a range may end in a bracket."""
    members, is_negated = set(), rest[-1:] == [ord("^")] and rest.pop()
    while rest and (byte := rest.pop()) != ord("]"):
        if byte == ord("\\") and rest:
            members.add(rest.pop())
        elif len(rest) > 1 and rest[-1] == ord("-"):
            _, other = rest.pop(), rest.pop()
            members.update(range(min(byte, other), max(byte, other) + 1))
        else:
            members.add(byte)
    return _EVERY_BYTE - members if is_negated else members


def _matches(steps, text):
    ends = {0}  # of the starts of the text that the steps so far can match
    for step in steps:
        if step is _STAR:
            ends = set(range(min(ends), len(text) + 1))
        elif not (ends := {end + 1 for end in ends if end < len(text) and text[end] in step}):
            return False
    return len(text) in ends
