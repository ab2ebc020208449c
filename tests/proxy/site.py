"""The origin of remote.rs. It logs each request, and redirects to whatever follows /to/."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Site(BaseHTTPRequestHandler):
    def do_GET(self):
        print(self.connection.getsockname()[0], self.path, flush=True)
        _, redirects, target = self.path.partition("/to/")
        self.send_response(302 if redirects else 200)
        if redirects:
            self.send_header("Location", "http://" + target)
        self.send_header("Cache-Control", "max-age=3600")
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_POST = do_GET

    def log_message(self, *_):
        pass


servers = [ThreadingHTTPServer(("", port), Site) for port in (80, 443)]
for server in servers:
    threading.Thread(target=server.serve_forever).start()
print("ready", flush=True)
