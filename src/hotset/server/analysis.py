"""Keeps the curve and the hot keys up to date, within a share of one processor.

Only a small cache under heavy load reaches that share. The sampling ring then fills while this
waits, so the curve sees the traffic in bursts.
"""

import asyncio
import time

from hotset.insight.analyzer import Analyzer

_SHARE = 0.015
_MOST_SAVED_SECONDS = 0.25  # of processor time, so that a short rush is seen whole


async def keep_analyzing(analyzer: Analyzer) -> None:
    saved, paid_at = _MOST_SAVED_SECONDS, time.monotonic()
    while True:
        before = time.thread_time()
        interval = analyzer.poll()
        now = time.monotonic()
        saved = min(saved + (now - paid_at) * _SHARE, _MOST_SAVED_SECONDS)
        saved, paid_at = saved - (time.thread_time() - before), now
        await asyncio.sleep(max(interval, -saved / _SHARE))
