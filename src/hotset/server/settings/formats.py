"""How each sort of setting is read from text, and written back."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from hotset.commands.services.peers import HOST_NAME, Address
from hotset.units import format_duration, format_size, parse_duration, parse_size

_OFF = {"off", "none", "no", "false"}
_LONGEST_DURATION = 100 * 365 * 86_400_000


@dataclass(frozen=True)
class Format:
    placeholder: str
    parse: Callable[[str], Any]  # raises ValueError
    show: Callable[[Any], str] = str

    def or_off(self) -> "Format":
        """The same, or "off" for None."""
        return replace(
            self,
            parse=lambda text: None if text.strip().lower() in _OFF else self.parse(text),
            show=lambda value: "off" if value is None else self.show(value),
        )

    def within(self, least: int, most: int) -> "Format":
        def parse(text: str) -> Any:
            value = self.parse(text)
            if not least <= value <= most:
                raise ValueError(f"{text!r} is not from {self.show(least)} to {self.show(most)}")
            return value

        return replace(self, parse=parse)


def _parse_number(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a whole number") from None


def _parse_text(text: str) -> str:
    if not text:
        raise ValueError("it is empty")
    return text


def _parse_switch(text: str) -> bool:
    word = text.strip().lower()
    if word not in _OFF | {"0", "1", "on", "yes", "true"}:
        raise ValueError(f"{text!r} is neither true nor false")
    return word not in _OFF | {"0"}


def _parse_address(text: str, *, needs_port: bool = True) -> Address:
    try:
        parts = urlsplit(f"//{text.strip()}")
        host, port = parts.hostname or "", parts.port or 0
        is_bare = parts.netloc == text.strip() and "@" not in text
        if is_bare and HOST_NAME.fullmatch(host) and (port or not needs_port):
            return Address(host, port)
    except ValueError:
        pass
    raise ValueError("it must look like cache.example.com:6379, 10.0.0.5:6379 or [::1]:6379")


def _parse_urls(text: str) -> tuple[str, ...]:
    """The error quotes none of it, since it may hold a password."""
    urls = [url if "://" in url else f"http://{url}" for url in text.replace(",", " ").split()]
    try:
        if urls and all(
            parts.scheme in ("http", "https")
            and HOST_NAME.fullmatch(parts.hostname or "")
            and parts.port != 0
            and not (parts.path.strip("/") or parts.query or parts.fragment)
            for parts in map(urlsplit, urls)
        ):
            return tuple(urls)
    except ValueError:
        pass
    raise ValueError("it must look like http[s]://[user:password@]host:2379, with commas between")


def _parse_label(text: str) -> str:
    if not re.fullmatch(r"[\w.-]{1,100}", text, re.ASCII):
        raise ValueError(f"{text!r} is not 1 to 100 letters, digits, dots, hyphens and underscores")
    return text


def text(placeholder: str) -> Format:
    return Format(placeholder, _parse_text)


def one_of(choices: Sequence[str]) -> Format:
    def parse(text: str) -> str:
        if text.strip().lower() not in choices:
            raise ValueError(f"{text!r} is not one of {', '.join(choices)}")
        return text.strip().lower()

    return Format("|".join(choices), parse)


NUMBER = Format("N", _parse_number)
PORT = Format("PORT", _parse_number).within(0, 65535).or_off()
SIZE = Format("SIZE", parse_size, lambda size: format_size(size).replace(" ", ""))
DURATION = Format("DURATION", parse_duration, format_duration).within(1, _LONGEST_DURATION)
PATH = Format("PATH", lambda text: Path(_parse_text(text)).expanduser())
SWITCH = Format("", _parse_switch, lambda value: str(value).lower())
NAMES = Format("NAME[,...]", lambda text: tuple(text.lower().replace(",", " ").split()), ",".join)
LABEL = Format("NAME", _parse_label)
ADDRESS = Format("HOST:PORT", _parse_address)
HOST = Format(
    "HOST[:PORT]",
    lambda text: _parse_address(text, needs_port=False),
    lambda address: str(address).removesuffix(":0"),
)
URLS = Format("URL[,...]", _parse_urls, lambda urls: re.sub(r"//[^,]*@", "//", ",".join(urls)))
