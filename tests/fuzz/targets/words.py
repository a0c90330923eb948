"""The words of an inline command. With no session around it, it takes many more inputs a second."""

from hotset.protocols.words import split
from tests.fuzz.word_model import shell_words


def seeds():
    yield from [b"SET  k\tv\r", b'"a \\x41 b" "\\n\\"\\q"', b"'it\\'s \\n' ''", b'a"b c"d "open']


def check(data):
    try:
        words = split(data)
    except ValueError:
        words = None
    assert words == shell_words(data), words
