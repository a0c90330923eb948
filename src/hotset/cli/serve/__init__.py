"""`hotset serve`: offers a flag for each setting, and starts the server.

- `banner`: what is printed once the server is ready.
"""

import argparse
import logging
import os
import sys

from hotset.cli.serve.banner import print_banner
from hotset.errors import HotsetError
from hotset.server.lifecycle import serve
from hotset.server.settings.formats import SWITCH
from hotset.server.settings.options import OPTIONS, Option
from hotset.server.settings.sources import load_settings, suggestion


def run(parser: argparse.ArgumentParser, words: list[str]) -> int:
    parser.usage = "%(prog)s [--FLAG VALUE ...]"
    parser.epilog = (
        "A flag beats HOTSET_<FLAG> in the environment, which beats the file. Sizes are like "
        "64MiB or 1.5GB. Durations are like 250ms or 5m; a bare number is seconds."
    )
    parser.add_argument("-h", "--help", action="help", help="show this and exit")
    for option in OPTIONS.values():
        _add_flag(parser, option)
    given, unknown = parser.parse_known_args(words)
    if unknown:
        flag = unknown[0].partition("=")[0]
        parser.error(f"there is no flag {flag!r}. {suggestion(flag.lstrip('-'), '--')}")
    settings = load_settings(
        {name: text for name, text in vars(given).items() if text is not None}, os.environ
    )
    if getattr(sys.flags, "gil", None) == 0:
        raise HotsetError("the server needs the GIL; run it without PYTHON_GIL=0 or -X gil=0")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    logging.getLogger("hotset").setLevel(settings.log_level.upper())
    return serve(settings, print_banner)


def _add_flag(parser: argparse.ArgumentParser, option: Option) -> None:
    flag = f"--{option.name}"
    if option.format is SWITCH:
        parser.add_argument(
            flag, dest=option.name, action="store_const", const="true", help=option.help
        )
        return
    default = f" (default: {option.format.show(option.default)})" if option.default else ""
    parser.add_argument(
        flag, dest=option.name, metavar=option.format.placeholder, help=option.help + default
    )
