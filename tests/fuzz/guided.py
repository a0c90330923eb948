"""Runs one target under libFuzzer, whose own flags follow the target's name and its folder."""

import gc
import os
import re
import sys
import traceback
from pathlib import Path

import atheris

from tests.fuzz import targets

_TOKEN = re.compile(rb'\\x..|\\.|"?\r?\n|[A-Za-z_]{2,20}')
_EDGES = [b"%d" % (2**bits + step) for bits in (31, 32, 63, 64) for step in (-1, 0)]


def main(name, folder, *flags):
    with atheris.instrument_imports(include=["hotset", f"{targets.__name__}.{name}"]):
        target = targets.load(name)
    seeds = list(target.seeds())
    (corpus := Path(folder, "corpus")).mkdir(exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    (dictionary := Path(folder, "dictionary")).write_text(_dictionary(seeds))
    sys.unraisablehook = _abort  # which is all that an error in a noexcept function leads to
    gc.freeze()
    atheris.Setup([sys.argv[0], f"-dict={dictionary}", *flags], target.check)
    atheris.Fuzz()


def _dictionary(seeds):
    """The seeds' words, escapes and line ends, and numbers at which integers overflow."""
    tokens = sorted({token for seed in seeds for token in _TOKEN.findall(seed)}) + _EDGES
    return "".join('"\\x' + token.hex(" ").replace(" ", "\\x") + '"\n' for token in tokens)


def _abort(unraisable):
    traceback.print_exception(unraisable.exc_value)
    os.abort()


if __name__ == "__main__":
    main(*sys.argv[1:])
