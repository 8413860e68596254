"""A hook that verifies each call with the standardwebhooks package.

It prints its address, and then a line for each call: the event's type, or why its signature is wrong.
"""

import sys
from http.server import BaseHTTPRequestHandler, HTTPServer

from standardwebhooks import Webhook, WebhookVerificationError

webhook = Webhook(sys.argv[1])


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        try:
            print(webhook.verify(body, dict(self.headers))["type"], flush=True)
            self.send_response(204)
        except WebhookVerificationError as error:
            print(error, flush=True)
            self.send_response(401)
        self.end_headers()


server = HTTPServer(("127.0.0.1", 0), Handler)
print(f"http://127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
