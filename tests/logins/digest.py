"""Guards /N.txt with line N of the file `challenges`, for the user `me` with the password `hunter2`."""

import hashlib
import http.server
import re
import sys

CHALLENGES = open("challenges").read().splitlines()


def parameters(header):
    pairs = re.findall(r'(\w+)=(?:"((?:\\.|[^"\\])*)"|([^,]*))', header)
    return {name.lower(): re.sub(r"\\(.)", r"\1", quoted) or bare for name, quoted, bare in pairs}


def is_right(asked, given, method, path):
    algorithm = asked.get("algorithm", "md5").lower()
    name = algorithm.removesuffix("-sess").replace("-", "")

    def digest(*parts):
        return hashlib.new(name, ":".join(parts).encode()).hexdigest()

    realm, nonce, qop = asked.get("realm", ""), asked["nonce"], given.get("qop")
    key = digest("me", realm, "hunter2")
    if algorithm.endswith("-sess"):
        key = digest(key, nonce, given["cnonce"])
    request = digest(method, path, digest("")) if qop == "auth-int" else digest(method, path)
    counted = [given["nc"], given["cnonce"], qop] if asked.get("qop") else []
    expected = {
        "username": digest("me", realm) if "userhash" in asked else "me",
        "realm": realm,
        "uri": path,
        "response": digest(key, nonce, *counted, request),
        **{name: asked.get(name) for name in ["nonce", "opaque", "algorithm", "userhash"]},
    }
    return all(given.get(name) == value for name, value in expected.items())


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        challenge = CHALLENGES[int(self.path[1:].removesuffix(".txt"))]
        answer = self.headers.get("Authorization", "")
        is_digest = answer.startswith("Digest ")
        if is_digest and is_right(parameters(challenge), parameters(answer), "GET", self.path):
            self.send_response(200)
            body = b"a\n"
        else:
            self.send_response(401)
            self.send_header("WWW-Authenticate", challenge)
            body = b""
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


http.server.ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
