"""An HTTPS server on loopback, for the clients that `clients.pem` vouches for.

It prints its port, and notes each request in `received` or `refused`.
"""

import ssl
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(200)
        self.send_header("Content-Length", "0")
        self.end_headers()
        with Path("received").open("a") as log:
            print(self.path, self.headers["x-team"], body, file=log)


class Server(HTTPServer):
    def get_request(self) -> tuple[ssl.SSLSocket, Any]:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain("certificate.pem", "key.pem")
        context.load_verify_locations("clients.pem")
        context.verify_mode = ssl.CERT_REQUIRED
        connection, address = self.socket.accept()
        try:
            return context.wrap_socket(connection, server_side=True), address
        except OSError as error:
            Path("refused").write_text(f"{error}\n")
            raise


if __name__ == "__main__":
    with Server(("127.0.0.1", 0), Handler) as server:
        print(server.server_port, flush=True)
        server.serve_forever()
