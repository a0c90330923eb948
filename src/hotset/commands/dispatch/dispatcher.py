"""One server's side of dispatch: the parts of it that are Python, and that need its services.

The command table is the same for every server. A command that needs more than its client is a
method of a class that is given what it needs, and `install` binds those to one server's instances.
"""

from collections.abc import Callable
from typing import NoReturn, Protocol

from hotset.commands.dispatch.availability import Availability
from hotset.commands.dispatch.client import Client, Limits
from hotset.commands.dispatch.refusals import refusal
from hotset.commands.dispatch.results import CommandError
from hotset.commands.dispatch.table import Command, every_command
from hotset.engine.store.store import Store

Observe = Callable[[Client, Command, list[bytes], int], None]


class Router(Protocol):
    def divert(self, client: Client, command: Command, words: list[bytes]) -> object:
        """None if the request may run on this node. Or an error, a Retry, or a coroutine."""


class Dispatcher:
    """`observe` is told of each command that was slow or that monitors want, with its time."""

    def __init__(
        self, store: Store, limits: Limits, availability: Availability, observe: Observe
    ) -> None:
        self.store, self.limits, self.observe = store, limits, observe
        self._availability = availability
        self.router: Router | None = None  # in a cluster
        self.handlers = [  # by the command's number
            _not_installed if command.is_method else command.handler for command in every_command()
        ]

    def install(self, *families: object) -> None:
        """Have these objects run the commands that their classes declare."""
        owners = {method: family for family in families for method in vars(type(family)).values()}
        for command in every_command():
            if command.is_method and command.handler in owners:
                self.handlers[command.number] = command.bound_to(owners[command.handler])

    def uninstalled(self) -> list[str]:
        return [
            each.name for each in every_command() if self.handlers[each.number] is _not_installed
        ]

    def refusal(self, client: Client, words: list[bytes]) -> CommandError | None:
        return refusal(client, words, self._availability)


def _not_installed(*_: object) -> NoReturn:
    raise CommandError("ERR this command needs a part that the server does not have")
