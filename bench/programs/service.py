"""service.py PORT HOT_SIZE HOT_BLOCKS LEAKS: a web service with a cache in real use, and a history that nobody reads."""

import asyncio
import itertools
import signal
import sys
from contextlib import suppress

port, hot_size, hot_blocks, leaks = map(int, sys.argv[1:])
cache = [str(number).ljust(hot_size) for number in range(hot_blocks)]
history: list[bytearray] = []
requests = itertools.count()


async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with suppress(asyncio.IncompleteReadError, ConnectionError):
        while request := await reader.readuntil(b"\r\n\r\n"):
            number = next(requests)
            if leaks and number % 50 == 0:
                history.append(bytearray(request.ljust(600)))
            body = cache[number % hot_blocks][:2000].encode()
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))
    writer.close()


async def main() -> None:
    stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGINT, stop.set)
    async with await asyncio.start_server(serve, "127.0.0.1", port):
        await stop.wait()


asyncio.run(main())
