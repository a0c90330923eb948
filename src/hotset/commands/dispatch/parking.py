"""Runs the coroutine that a slow command returns, while its client is parked or within EXEC."""

from collections.abc import Awaitable, Coroutine

from hotset.commands.dispatch.refusals import error_reply


async def settle(parked: Awaitable[object]) -> object:
    """The reply of a command that was parked."""
    try:
        return await parked
    except Exception as error:
        return error_reply(error)


def run_to_end(coroutine: Coroutine[object, None, object]) -> object:
    """Within a transaction or a script, a slow command gives nobody else a turn."""
    try:
        while True:
            coroutine.send(None)
    except StopIteration as end:
        return end.value
    except Exception as error:
        return error_reply(error)
