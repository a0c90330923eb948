"""Asks other nodes about many keys at once, in bounded memory."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from hotset.commands.dispatch.results import TOO_MUCH, CommandError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_AT_ONCE = 256


async def gather(
    items: Sequence[Item],
    ask: Callable[[Item], Awaitable[Answer]],
    size_of: Callable[[Answer], int] = lambda _: 0,
    limit: float = math.inf,
) -> list[Answer]:
    """The first failure ends the rest, and so do answers that pass the limit."""
    answers: list[Answer] = []
    size = 0

    async def weigh(item: Item) -> Answer:
        nonlocal size
        answer = await ask(item)
        if (size := size + size_of(answer)) > limit:
            raise CommandError(TOO_MUCH)
        return answer

    for start in range(0, len(items), _AT_ONCE):
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(weigh(each)) for each in items[start : start + _AT_ONCE]]
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
        answers += [task.result() for task in tasks]
    return answers
