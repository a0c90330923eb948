"""Runs many coroutines that talk to the servers side by side, so that they share round trips.

Each is run until it asks for replies. All of their commands then go in one pipeline, and each is
given its own replies, or the pipeline's exception. So a hundred take as many trips as one.
"""

from collections.abc import Awaitable, Callable, Generator, Sequence
from types import coroutine
from typing import Any

from hotset.caches.remote.network.dialects import Words
from hotset.caches.remote.network.transport import Transport

_JOBS_PER_PIPELINE = 500  # so that a round trip stays well within any timeout

_Running = Generator[Sequence[Words], Any, None]


async def run_in_lockstep(
    via: Transport, jobs: Sequence[Callable[[Transport], Awaitable[None]]]
) -> None:
    """If a job raises, the others of its pipeline still run to their ends."""
    for start in range(0, len(jobs), _JOBS_PER_PIPELINE):
        await _run(via, [_started(job) for job in jobs[start : start + _JOBS_PER_PIPELINE]])


@coroutine
def _in_next_pipeline(commands: Sequence[Words]) -> Generator[Sequence[Words], Any, list[Any]]:
    replies: list[Any] = yield commands
    return replies


def _started(job: Callable[[Transport], Awaitable[None]]) -> _Running:
    yield from job(_in_next_pipeline).__await__()


async def _run(via: Transport, jobs: list[_Running]) -> None:
    answers: dict[_Running, Any] = dict.fromkeys(jobs)
    errors: list[BaseException] = []
    while asked := _advance(answers, errors):
        try:
            replies = iter(await via([each for commands in asked.values() for each in commands]))
        except BaseException as error:  # a cancelled job must also tidy up
            answers = dict.fromkeys(asked, error)
        else:
            answers = {job: [next(replies) for _ in commands] for job, commands in asked.items()}
    if errors:
        raise errors[0]


def _advance(
    answers: dict[_Running, Any], errors: list[BaseException]
) -> dict[_Running, Sequence[Words]]:
    """Give each job its answer, and return what those that go on ask for next."""
    asked = {}
    for job, answer in answers.items():
        try:
            asked[job] = (
                job.throw(answer) if isinstance(answer, BaseException) else job.send(answer)
            )
        except StopIteration:
            pass
        except BaseException as error:
            errors.append(error)
    return asked
