"""Progress on standard error: a bar on a terminal, and else a line now and then."""

import io
import os
import time
from typing import Any, BinaryIO, Self

import rich.progress
from rich.console import Console

from hotset.units import format_size

_LINE_SECONDS = 2


class Progress:
    def __init__(self, *, is_quiet: bool) -> None:
        console = Console(stderr=True)
        self._has_bar = console.is_terminal and not is_quiet
        self._has_lines = not (console.is_terminal or is_quiet)
        self._bar = rich.progress.Progress(console=console, transient=True)
        self._task = self._bar.add_task("")
        self._said_at = time.monotonic()

    def __enter__(self) -> Self:
        if self._has_bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._has_bar:
            self._bar.stop()

    def begin(self, what: str, total: int | None) -> None:
        """Without a total, the amounts are bytes."""
        self._bar.remove_task(self._task)
        self._task = self._bar.add_task(what, total=total)

    def advance(self, amount: int) -> None:
        self._bar.advance(self._task, amount)
        if self._has_lines and time.monotonic() - self._said_at > _LINE_SECONDS:
            self._said_at, (task,) = time.monotonic(), self._bar.tasks
            done = f"{task.percentage:.0f}%" if task.total else format_size(int(task.completed))
            self._bar.console.print(f"{task.description}: {done}", highlight=False)

    def reading(self, stream: BinaryIO) -> BinaryIO:
        self.begin("Reading", os.fstat(stream.fileno()).st_size or None)
        return io.BufferedReader(_Counted(stream, self))


class _Counted(io.RawIOBase):
    def __init__(self, stream: BinaryIO, progress: Progress) -> None:
        self._stream, self._progress = stream, progress

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any) -> int:
        data = self._stream.read(len(target))
        target[: len(data)] = data
        self._progress.advance(len(data))
        return len(data)
