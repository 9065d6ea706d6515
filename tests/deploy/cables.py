"""A cable with a rate and a delay, between two tap devices. Not every kernel has netem."""

import fcntl
import os
import select
import struct
import threading
import time
from collections import deque
from contextlib import suppress

_TUNSETIFF, _BARE_TAP = 0x400454CA, 0x1002
_QUEUE_SECONDS, _LEAST_QUEUE = 0.25, 16_000  # beyond both, frames are dropped, as by a home router


def open_tap(name):
    """In the calling thread's namespace. The device lasts as long as the descriptor."""
    descriptor = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _BARE_TAP))
    return descriptor


class Cable:
    def __init__(self, one, other, rate, delay):
        """`rate` is in bytes a second and `delay` in seconds, each way."""
        self._ends, self._rate, self._delay = {one: other, other: one}, rate, delay
        self._open, self._thread = True, threading.Thread(target=self._carry, daemon=True)
        self._thread.start()

    def close(self):
        self._open = False
        self._thread.join()
        for end in self._ends:
            os.close(end)

    def _carry(self):
        flying, free_at = {end: deque() for end in self._ends}, dict.fromkeys(self._ends, 0.0)
        longest = max(_QUEUE_SECONDS, _LEAST_QUEUE / self._rate)
        while self._open:
            now = time.monotonic()
            wait = min([0.1, *(frames[0][0] - now for frames in flying.values() if frames)])
            for end in select.select(list(self._ends), [], [], max(0.0, wait))[0]:
                frame, now = os.read(end, 2048), time.monotonic()
                if free_at[end] < now + longest:
                    free_at[end] = max(free_at[end], now) + len(frame) / self._rate
                    flying[end].append((free_at[end] + self._delay, frame))
            for end, frames in flying.items():
                while frames and frames[0][0] <= time.monotonic():
                    with suppress(OSError):  # the far device is down
                        os.write(self._ends[end], frames.popleft()[1])
