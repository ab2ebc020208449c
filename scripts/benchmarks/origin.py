"""nginx with TLS and HTTP/2 at the far end of the link, and what it has logged."""

import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import rig

from .link import SERVER

# Below this path, whatever `Origin.expiring_soon` serves is fresh for so many seconds.
EXPIRING, BRIEF_SECONDS = "expiring", 2

CERTIFICATES = f"""
    new() {{ openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \\
      -subj "/CN=$1" -keyout "$1.key" -out "$1.pem" "${{@:2}}"; }}
    new ca
    new server -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE \\
      -addext subjectAltName=IP:{SERVER}"""

# In the kernel's table of TCP sockets, the states in which nginx has not closed its end.
ESTABLISHED, CLOSE_WAIT = "01", "08"


@dataclass
class Request:
    method: str
    target: str
    status: int
    # Of the body. It includes what the socket had buffered when a client hung up.
    sent: int


@dataclass
class Origin:
    folder: Path
    process: rig.Process

    @property
    def authority(self) -> Path:
        """The certificate that clients must trust."""
        return self.folder / "ca.pem"

    @property
    def log(self) -> Path:
        return self.folder / "access"

    def clear_log(self) -> None:
        self.log.write_text("")

    def has_clients(self) -> bool:
        sockets = Path(f"/proc/{self.process.handle.pid}/net/tcp").read_text().splitlines()
        return any(line.split()[3] in (ESTABLISHED, CLOSE_WAIT) for line in sockets)

    def requests(self) -> list[Request]:
        """Waits for the clients to be gone, since only then are unfinished requests logged."""
        self.process.wait_until(lambda: not self.has_clients())
        lines = (line.split() for line in self.log.read_text().splitlines())
        return [Request(it[0], it[1], int(it[2]), int(it[3])) for it in lines]

    @contextmanager
    def expiring_soon(self) -> Iterator[None]:
        """Ends once all that was served has expired. That spares each turn the usual minute."""
        (self.folder / "brief").touch()
        yield
        time.sleep(BRIEF_SECONDS + 1)
        (self.folder / "brief").unlink()


@contextmanager
def nginx(prefix: list[str], root: Path) -> Iterator[Origin]:
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    with rig.scratch() as folder:
        subprocess.run(["bash", "-ec", CERTIFICATES], cwd=folder, check=True, capture_output=True)
        (folder / "conf").write_text(f"""
            daemon off; master_process off; pid {folder}/pid; events {{ worker_connections 4096; }}
            http {{
              include /etc/nginx/mime.types; default_type application/octet-stream;
              {"".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)}
              log_format counts '$request_method $request_uri $status $body_bytes_sent $http_range '
                '$server_protocol connection=$connection ended=$msec took=$request_time';
              access_log {folder}/access counts; log_not_found off;
              server {{
                listen {SERVER}:443 ssl http2; root "{root}"; autoindex on;
                ssl_certificate server.pem; ssl_certificate_key server.key;
                ssl_protocols TLSv1.2 TLSv1.3;
                location /{EXPIRING}/ {{
                  root {folder}; set $lifetime 60;
                  if (-f {folder}/brief) {{ set $lifetime {BRIEF_SECONDS}; }}
                  add_header Cache-Control max-age=$lifetime;
                }}
                location ~ ^/(shards|users)-[^/]*/ {{ autoindex off; }}
                location ~ /[0-9]+$ {{ default_type application/json; }}
              }}
            }}""")
        (folder / EXPIRING).symlink_to(root)
        with rig.running([*prefix, "nginx", "-e", "stderr", "-c", folder / "conf"]) as process:
            # It writes this once it listens.
            process.wait_until((folder / "pid").exists)
            yield Origin(folder, process)
