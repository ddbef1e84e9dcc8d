"""Bugs that only a script's own lines can explain."""

import ctypes
import itertools
import json
import os
import select
import sys

libc = ctypes.CDLL(None)
libc.malloc.restype = ctypes.c_void_p
libc.free.argtypes = [ctypes.c_void_p]
SEEN = {}


def größe():
    libc.malloc(4321)  # leaks
    block = libc.malloc(100)
    libc.free(block)
    libc.free(block)  # frees twice


def extension():
    sorted(range(3), key=lambda _: größe() or 0)  # calls


def recycled():
    print("ready", os.getpid(), flush=True)
    for request in itertools.count():
        # Leaves the free list full, so that the next line takes nothing from the allocator for its dicts.
        json.loads(json.dumps([{"row": row} for row in range(40)]))
        SEEN[request] = [{"part": part} for part in range(20)]  # grows
        if select.select([sys.stdin], [], [], 0.02)[0]:
            return


def counted():
    before = sys.getallocatedblocks()
    for _ in range(20):
        rows = [str(row) for row in range(100_000)]
    del rows
    assert abs(sys.getallocatedblocks() - before) < 20


globals()[sys.argv[1]]()
