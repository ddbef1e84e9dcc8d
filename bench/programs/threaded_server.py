"""threaded_server.py PORT: serves the folder `pages` on loopback, with a thread for each connection."""

import sys
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer


class Handler(SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_: object) -> None:
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, *_: object) -> None:
        """The load generator hangs up without a word."""


Server(("127.0.0.1", int(sys.argv[1])), partial(Handler, directory="pages")).serve_forever()
