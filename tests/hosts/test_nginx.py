"""nginx with a large configuration takes uploads and serves them, through reloads."""
import contextlib
import gzip
import hashlib
import http.client
import random
import signal
from pathlib import Path

from comparison import PATIENCE, HostTest, unprivileged
from harness import MIB
from memory import GONE, family, forget_peak

WORKERS, RELOADS, UPLOADS, REDIRECTS, SITES = 2, 3, 12, 150000, 1500

CONFIGURATION = """
daemon off;
{user}
worker_processes {workers};
pid nginx.pid;
error_log stderr warn;
events {{}}
http {{
    access_log off;
    {temporary_paths}
    client_max_body_size 0;
    client_body_timeout 1h; client_header_timeout 1h; send_timeout 1h;
    proxy_connect_timeout 1h; proxy_read_timeout 1h; proxy_send_timeout 1h;
    map_hash_max_size 1000000; map_hash_bucket_size 512;
    server_names_hash_max_size 16384; server_names_hash_bucket_size 256;
    map $uri $moved {{ include redirects; }}
    server {{
        listen 127.0.0.1:{front} default_server;
        location /old/ {{ return 200 "{generation} $moved"; }}
        location /files/ {{
            client_body_buffer_size 16m;
            gzip on; gzip_types *;
            proxy_pass http://127.0.0.1:{back};
        }}
    }}
    server {{ listen 127.0.0.1:{back}; root .; dav_methods PUT; }}
    {sites}
}}
"""
SITE = """server {{ listen 127.0.0.1:{front}; server_name site{number}.test;
    location / {{ return 200 "site {number}"; }}
    location ~ ^/a{number}/(.*)$ {{ return 200 $1; }} }}
"""


def configure(side, front, back, generation):
    (side.directory / "nginx.conf").write_text(CONFIGURATION.format(
        user="user nobody nogroup;" if unprivileged() else "", workers=WORKERS,
        front=front, back=back, generation=generation,
        temporary_paths="".join(f"{kind}_temp_path {kind};" for kind in (
            "client_body", "proxy", "fastcgi", "uwsgi", "scgi")),
        sites="".join(SITE.format(front=front, number=number) for number in range(SITES))))


def title(pid):
    with contextlib.suppress(*GONE):
        return Path(f"/proc/{pid}/cmdline").read_text()
    return ""


def connect(port):
    return contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE))


def get(port, path, **headers):
    with connect(port) as connection:
        connection.request("GET", path, headers=headers)
        return connection.getresponse().read()


def is_drained(port):
    """Whether all that has been sent to the port has been read."""
    sockets = map(str.split, Path("/proc/net/tcp").read_text().splitlines())
    return all(queues == "00000000:00000000" for _, here, there, state, queues, *_ in sockets
               if state == "01" and f"0100007F:{port:04X}" in (here, there))


@contextlib.contextmanager
def uploading(side, port, bodies):
    """nginx holds every body, but for its last byte, while the block runs."""
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(connect(port)) for _ in bodies]
        for number, (connection, body) in enumerate(zip(connections, bodies)):
            connection.request("PUT", f"/files/{number}", body[:-1], {"Content-Length": len(body)})
        side.wait_until(lambda: is_drained(port))
        yield
        for connection, body in zip(connections, bodies):
            connection.send(body[-1:])
            connection.getresponse().read()


class Nginx(HostTest):
    def wait_for_workers(self, side, old=()):
        def new():
            return [pid for pid in family(side.process.pid)
                    if pid not in old and "worker process" in title(pid)]

        side.wait_until(lambda: len(new()) == WORKERS)
        for pid in new():
            forget_peak(pid)

    def reload(self, side, generation):
        old = family(side.process.pid)
        configure(side, *self.ports[side], generation)
        side.process.send_signal(signal.SIGHUP)
        self.wait_for_workers(side, old)
        # Until then, the old workers still accept connections.
        side.wait_until(lambda: all("shutting down" in title(pid) for pid in old[1:]
                                    if pid in family(side.process.pid)))

    def serve(self, side):
        front, _ = self.ports[side]
        (side.directory / "files").mkdir()
        (side.directory / "redirects").write_text("".join(
            f"/old/{number} /new/{number * 7919:x}/{'page' * (number % 30)};\n"
            for number in range(REDIRECTS)))
        configure(side, *self.ports[side], 0)
        side.hand_over()
        side.start([self.nginx, "-p", side.directory, "-c", "nginx.conf", "-e", "stderr"],
                   signal.SIGTERM)
        self.wait_for_workers(side)
        output = []
        for generation in range(RELOADS + 1):
            output.append(get(front, "/old/123457"))
            self.assertTrue(output[-1].startswith(b"%d /new/" % generation), output[-1])
            output.append(get(front, "/a77/path", Host="site77.test"))
            bodies = self.bodies[generation:] + self.bodies[:generation]
            # The old workers finish the uploads, beside the new ones.
            with uploading(side, front, bodies):
                if generation < RELOADS:
                    self.reload(side, generation + 1)
                side.meter.look()
            side.wait_until(lambda: len(family(side.process.pid)) == 1 + WORKERS)
            for number in (0, UPLOADS - 1):
                packed = get(front, f"/files/{number}", **{"Accept-Encoding": "gzip"})
                self.assertTrue(gzip.decompress(packed) == bodies[number])
                output.append(hashlib.md5(bodies[number]).hexdigest())
        self.assertNotRegex(side.log.read_text(), r"\[(alert|crit|emerg|error)\]")
        return output

    def test_nginx(self):
        self.nginx = self.package("NGINX_FILES") / "usr/sbin/nginx"
        self.ports = {side: (self.reserve_port(), self.reserve_port())
                      for side in (self.glibc, self.shim)}
        self.bodies = [random.Random(number).randbytes(1024) * 1024 * (1 + number)
                       for number in range(UPLOADS)]
        self.compare(f"nginx, uploads and {RELOADS} reloads", self.serve, processes=1 + WORKERS,
                     needs=110 * MIB)
