"""Finds which nodes can be reached at the address that they give, with this node's password.

One that cannot may still follow others. But slots that it got would be of use to nobody, and could
never be handed on.
"""

import asyncio
import logging
import time
from contextlib import closing

from hotset.cluster.membership.parts import Parts
from hotset.cluster.membership.schema import Member
from hotset.commands.dispatch.results import CommandError
from hotset.replication.link import Dialer, explain

log = logging.getLogger("hotset.cluster")

_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.05, 1


class Reachability:
    def __init__(self, parts: Parts) -> None:
        self._dialer, self._ownership = parts.dialer, parts.ownership
        # A node that has died is listed until its lease ends, and is no cause for complaint.
        self._patience = parts.settings.lease_seconds + _LONGEST_RETRY_SECONDS
        self.reached: set[str] = set()
        self.problems: dict[str, str] = {}  # by id, of those that have long been tried in vain

    async def run(self) -> None:
        ownership, callers = self._ownership, dict[str, asyncio.Task[None]]()
        async with asyncio.TaskGroup() as tasks:
            while True:
                members = ownership.view.members
                for gone in callers.keys() - members.keys():
                    callers.pop(gone).cancel()
                    self.reached.discard(gone)
                    self.problems.pop(gone, None)
                for new in members.keys() - callers.keys() - {ownership.id}:
                    callers[new] = tasks.create_task(self._reach(members[new]))
                await ownership.changed.wait(_LONGEST_RETRY_SECONDS)

    async def _reach(self, member: Member) -> None:
        started = time.monotonic()
        while problem := await _problem_with(self._dialer, member):
            waited = time.monotonic() - started
            if waited > self._patience and self.problems.get(member.id) != problem:
                log.warning("cannot reach %s, so it gets no slots: %s", member.address, problem)
                self.problems[member.id] = problem
            await asyncio.sleep(min(max(waited, _FIRST_RETRY_SECONDS), _LONGEST_RETRY_SECONDS))
        self.reached.add(member.id)
        self.problems.pop(member.id, None)


async def _problem_with(dialer: Dialer, member: Member) -> str | None:
    try:
        with closing(await dialer.open(member.address)) as link:
            found = await link.call("CLUSTER", "MYID")
    except (OSError, CommandError) as error:
        return explain(error)
    return None if found == member.id.encode() else "another node answers at that address"
