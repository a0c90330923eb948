"""Caps on memory and time, so that a limit which fails to hold fails its test and nothing else."""

import multiprocessing
import os
import re
import resource
import traceback
from pathlib import Path

from tests.support.workers import workers

KIB, MIB, GIB = 1024, 1024**2, 1024**3
SECONDS = 60


class Refused(Exception):
    """hotset has said no, in these words."""


def cap(pid, memory):
    """Allow so much more memory than the process has, since a sanitizer starts with terabytes."""
    status = Path(f"/proc/{pid}/status").read_text()
    most = int(re.search(r"VmData:\s*(\d+)", status)[1]) * KIB + memory
    resource.prlimit(pid, resource.RLIMIT_DATA, (most, most))
    resource.prlimit(pid, resource.RLIMIT_CPU, (2 * SECONDS, 2 * SECONDS))


def in_capped_process(function, *arguments, memory=512 * MIB):
    """Call a function in a child, and raise its refusal or its failure here."""
    ours, theirs = multiprocessing.Pipe()

    def call():
        cap(os.getpid(), memory)
        try:
            function(*arguments)
            theirs.send(None)
        except Refused as refusal:
            theirs.send(refusal)
        except BaseException:
            theirs.send(AssertionError(traceback.format_exc()))

    with ours, theirs, workers(call, ()):
        theirs.close()  # so that the child's death is seen
        assert ours.poll(SECONDS), "it took too long"
        if error := ours.recv():
            raise error
