"""A slow cable between two new tap devices, for kernels without netem: ``delay.py NEAR FAR SECONDS``."""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from contextlib import suppress

TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454CA, 0x0002, 0x1000


def tap(name):
    descriptor = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(descriptor, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TAP | IFF_NO_PI))
    return descriptor


def relay(near, far, seconds):
    other, under_way = {near: far, far: near}, deque()
    while True:
        wait = max(under_way[0][0] - time.monotonic(), 0) if under_way else None
        for end in select.select([near, far], [], [], wait)[0]:
            frame = os.read(end, 2**16)
            under_way.append((time.monotonic() + seconds, other[end], frame))
        while under_way and under_way[0][0] <= time.monotonic():
            with suppress(OSError):  # That end is down.
                os.write(*under_way.popleft()[1:])


if __name__ == "__main__":
    ends = tap(sys.argv[1]), tap(sys.argv[2])
    print("ready", flush=True)
    relay(*ends, float(sys.argv[3]))
