//! Clients on another machine, which is a network namespace at the far end of a veth pair.
//!
//! The daemon's machine is 192.0.2.1, which counts as public, and has an origin on all its addresses.

use super::*;

const SETUP: &str = r#"
ip link set lo up
unshare --net sleep infinity & far=$!
until [ "$(readlink /proc/$far/ns/net)" != "$(readlink /proc/$$/ns/net)" ]; do sleep 0.01; done
far() { nsenter --target $far --net "$@"; }
ip link add near type veth peer name far netns $far
ip address add 192.0.2.1/24 dev near; ip link set near up
for last in 2 3; do far ip address add 192.0.2.$last/24 dev far; done; far ip link set far up
printf '%s\n' '127.0.0.1 localhost' '192.0.2.1 public.test' '127.0.0.2 private.test' \
  '127.0.0.3 opened.test' '127.0.0.2 both.test' '192.0.2.1 both.test' >hosts
mount --bind hosts /etc/hosts
await() { until grep -qs "$1" $2; do kill -0 $!; sleep 0.02; done; }
/usr/bin/python3 -c "$site" >asked & await ready asked

start() {
  : >log
  $BIN serve --proxy 0.0.0.0:3128 --admin 0.0.0.0:3129 --rpc 0.0.0.0:7001 --thrift 0.0.0.0:7002 "$@" 2>log &
  daemon=$!; await serving log
}
stop() { kill $daemon; wait $daemon; }
status() { far curl -s -m 60 -o /dev/null -w '%{http_code}' "$@" || true; }
proxied() { status -x 192.0.2.1:3128 "$@"; }
tunnel() { proxied -p -w '%{http_connect}' http://$1:443/tunnel; }
locally() { curl -fsS -m 60 -x 127.0.0.1:3128 "$@"; }
# The status over ONC RPC and over Thrift, or a dash for no answer.
rpc() { far /usr/bin/python3 -c '
import socket, struct, sys
url = sys.argv[1].encode()
sized = struct.pack(">I", len(url)) + url
onc = struct.pack(">10I", 7, 0, 2, 0x20574346, 1, 1, 0, 0, 0, 0) + sized + bytes(-len(url) % 4)
onc = struct.pack(">I", 1 << 31 | len(onc)) + onc
thrift = b"\x80\1\0\1\0\0\0\3get\0\0\0\7\x0b\0\1" + sized + b"\0"
for port, call, offset in (7001, onc, 28), (7002, thrift, 21):
    try:
        connection = socket.create_connection(("192.0.2.1", port), 60)
        connection.sendall(call)
        status = connection.makefile("rb").read(offset + 4)[offset:]
    except ConnectionError:
        status = b""
    print(struct.unpack(">I", status)[0] if len(status) == 4 else "-")
' "$1"; }
every_way() { echo $1 $(proxied http://$1/a) $(proxied -d a http://$1/form) $(tunnel $1) $(rpc http://$1/b); }
"#;

#[track_caller]
fn assert_prints(script: &str, expected: &[&str]) {
    let site = format!("site=$(cat <<'END'\n{}END\n)", include_str!("site.py"));
    let printed = in_namespaces(&["--net"], &[&site, SETUP, script].concat());
    assert_eq!(printed.lines().collect::<Vec<_>>(), expected);
}

#[test]
fn only_the_allowed_clients_get_in() {
    assert_prints(
        "start --allow-client 192.0.2.3
         every_way public.test; echo $(status 192.0.2.1:3129/health) $(grep -c / asked)
         grep -o -m1 'refused 192.0.2.2' log
         echo $(proxied --interface 192.0.2.3 http://public.test/a); locally http://private.test/a",
        &["public.test 403 403 403 - -", "403 0", "refused 192.0.2.2", "200"],
    );
}

#[test]
fn private_addresses_are_out_of_reach_in_every_spelling_unless_they_are_allowed() {
    assert_prints(
        "start --allow-client 192.0.2.0/24 --allow-target 127.0.0.3
         for host in 192.0.2.1 both.test 127.0.0.3 opened.test \
           127.0.0.2 private.test localhost 0.0.0.0 '[::1]' '[::ffff:127.0.0.2]'; do every_way $host; done
         cut -d' ' -f1 asked | sort -u",
        &[
            "192.0.2.1 200 200 200 200 200",
            "both.test 200 200 200 200 200",
            "127.0.0.3 200 200 200 200 200",
            "opened.test 200 200 200 200 200",
            "127.0.0.2 403 403 403 0 0",
            "private.test 403 403 403 0 0",
            "localhost 403 403 403 0 0",
            "0.0.0.0 403 403 403 0 0",
            "[::1] 403 403 403 0 0",
            "[::ffff:127.0.0.2] 403 403 403 0 0",
            "127.0.0.3",
            "192.0.2.1",
            "ready",
        ],
    );
}

#[test]
fn so_are_their_cached_copies_in_memory_on_disk_and_offline() {
    assert_prints(
        "flags='--allow-client 192.0.2.0/24 --allow-target 127.0.0.3 --disk cache'
         hosts='127.0.0.2 private.test opened.test'
         ask() { echo $(for host in $hosts; do proxied http://$host/a; echo; rpc http://$host/a; done); }
         start $flags; for host in $hosts; do locally http://$host/a; done; ask; stop
         start $flags; ask; stop
         start $flags --offline; ask; grep -c /a asked",
        &[
            "403 0 0 403 0 0 200 200 200",
            "403 0 0 403 0 0 200 200 200",
            "504 0 0 504 0 0 200 200 200",
            "3",
        ],
    );
}

#[test]
fn no_redirect_leads_there() {
    assert_prints(
        "start --allow-client 192.0.2.0/24 --allow-target 127.0.0.3 --allow-private-redirects
         locally http://private.test/cached
         for path in public.test/to/127.0.0.2/a public.test/to/private.test/a opened.test/to/private.test/a \
           public.test/to/private.test/cached public.test/to/opened.test/a; do
           echo $(rpc http://$path) $(proxied -L http://$path)
         done; grep ^127.0.0.2 asked",
        &["0 0 403", "0 0 403", "0 0 403", "0 0 403", "200 200 200", "127.0.0.2 /cached"],
    );
}

#[test]
fn behind_another_proxy_only_what_the_url_shows_is_judged() {
    assert_prints(
        "http_proxy=http://127.0.0.4 start --allow-client 192.0.2.0/24
         echo $(for host in 127.0.0.2 localhost private.test; do proxied http://$host/a; echo; done)
         grep / asked",
        &["403 403 200", "127.0.0.4 http://private.test/a"],
    );
}

#[test]
fn admin_gives_another_machine_the_figures_and_nothing_else() {
    assert_prints(
        r#"start --allow-client 192.0.2.0/24 --allow-target 127.0.0.0/8 --allow-connect-port 3129
        for file in health metrics stats entries errors hosts; do
          echo $file $(status -H 'Host: localhost' 192.0.2.1:3129/$file)
        done
        echo $(status -H 'Host: localhost' -d lfu 192.0.2.1:3129/policy) \
          $(proxied -d lfu http://localhost:3129/policy) \
          $(proxied -H 'Connection: via' -d lfu http://localhost:3129/policy) \
          $(proxied -p -w '%{http_connect}' -d lfu http://127.0.0.9:3129/policy) \
          $(rpc http://localhost:3129/entries)
        curl -s localhost:3129/policy"#,
        &[
            "health 200",
            "metrics 200",
            "stats 200",
            "entries 403",
            "errors 403",
            "hosts 403",
            "403 403 403 403 403 403",
            "auto",
        ],
    );
}

#[test]
fn one_machine_gets_a_quarter_of_the_connections() {
    assert_prints(
        r#"start --allow-client 192.0.2.0/24 --max-connections 8 --client-timeout 1h
        far /usr/bin/python3 -c '
import socket
def connect(source):
    return socket.create_connection(("192.0.2.1", 3128), 60, (source, 0))
other, *own = [connect("192.0.2.3")] + [connect("192.0.2.2") for _ in range(4)]
print([it.recv(1) for it in own[:2]])
for it in other, *own[2:]:
    it.sendall(b"GET http://public.test/a HTTP/1.0\r\n\r\n")
    print(it.makefile().readline().strip())'"#,
        &["[b'', b'']", "HTTP/1.0 200 OK", "HTTP/1.0 200 OK", "HTTP/1.0 200 OK"],
    );
}
