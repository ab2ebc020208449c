//! An HTTP client that sends exactly what a test says, and reads no further than it is told.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use super::Daemon;
use super::message::{Body, Fields, Framing, read_line};

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Reply {
    pub status: u16,
    pub headers: Fields,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The last member of `Cache-Status`, less its name and its `ttl`.
    #[track_caller]
    pub fn outcome(&self) -> String {
        let member = self.headers.all("cache-status").pop().unwrap();
        let parameters = member.strip_prefix("webcachefs; ").unwrap().split("; ");
        parameters.filter(|it| !it.starts_with("ttl=")).collect::<Vec<_>>().join("; ")
    }

    #[track_caller]
    pub fn assert_is(&self, status: u16, body: impl AsRef<[u8]>) -> &Self {
        let found = format!("{} {:?}, {} bytes", self.status, self.headers, self.body.len());
        assert!(
            self.status == status && self.body == body.as_ref(),
            "{found}: {:.200}",
            self.text()
        );
        self
    }

    #[track_caller]
    pub fn assert_refused(&self, status: u16, cause: &str) {
        let text = self.text();
        assert!(self.status == status && text.contains(cause), "{} {text:.200}", self.status);
    }
}

pub struct Client {
    input: BufReader<TcpStream>,
    framing: Framing,
}

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self { input: BufReader::new(stream), framing: Framing::default() }
    }

    pub fn stream(&self) -> &TcpStream {
        self.input.get_ref()
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.stream().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Sends the head of a request, with `Host: localhost` unless `headers` has another.
    pub fn ask(&mut self, method: &str, target: &str, headers: &[&str]) -> &mut Self {
        let host = headers.iter().all(|it| !it.starts_with("Host:")).then_some(&"Host: localhost");
        let lines: String = host.into_iter().chain(headers).map(|it| format!("{it}\r\n")).collect();
        self.send(format!("{method} {target} HTTP/1.1\r\n{lines}\r\n"))
    }

    pub fn upload(&mut self, method: &str, target: &str, body: impl AsRef<[u8]>) -> Reply {
        let length = format!("Content-Length: {}", body.as_ref().len());
        self.ask(method, target, &[&length]).send(body).reply()
    }

    #[track_caller]
    pub fn get(&mut self, target: &str, headers: &[&str]) -> Reply {
        self.ask("GET", target, headers).reply()
    }

    /// Reads a response up to its body.
    #[track_caller]
    pub fn head(&mut self) -> Reply {
        self.try_head().unwrap()
    }

    fn try_head(&mut self) -> io::Result<Reply> {
        let line = read_line(&mut self.input)?;
        assert!(line.starts_with("HTTP/1."), "{line:.200}");
        let (status, headers) = (line[9..12].parse().unwrap(), Fields::read(&mut self.input)?);
        self.framing = match status {
            100 | 204 | 304 => Framing::Length(0),
            _ => headers.framing().unwrap_or(Framing::Close),
        };
        Ok(Reply { status, headers, body: Vec::new() })
    }

    /// The next bytes of the body.
    #[track_caller]
    pub fn take(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.body().read_exact(&mut bytes).unwrap();
        bytes
    }

    /// The rest of the body, or an error if it is cut off.
    pub fn rest(&mut self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let result = self.body().read_to_end(&mut bytes);
        assert!(!result.as_ref().is_err_and(|it| it.kind() == ErrorKind::WouldBlock), "it hangs");
        result.map(|_| bytes)
    }

    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        let head = self.head();
        Reply { body: self.rest().unwrap(), ..head }
    }

    /// Waits until the daemon hangs up, and gives what it sent first.
    #[track_caller]
    pub fn until_closed(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.input.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset);
        }
        bytes
    }

    fn body(&mut self) -> impl Read {
        Body { input: &mut self.input, framing: &mut self.framing }
    }
}

impl Daemon {
    pub fn proxy(&self) -> Client {
        Client::new(self.address("--proxy"))
    }

    pub fn admin(&self) -> Client {
        Client::new(self.address("--admin"))
    }

    /// Through the proxy, on a connection of its own.
    #[track_caller]
    pub fn get(&self, url: &str, headers: &[&str]) -> Reply {
        self.proxy().get(url, headers)
    }

    /// Writes to a control file through `--admin`.
    #[track_caller]
    pub fn control(&self, file: &str, text: &str) {
        self.admin().upload("PUT", &format!("/{file}"), text).assert_is(200, "ok\n");
    }

    /// Reads a control file through `--admin`.
    #[track_caller]
    pub fn report(&self, file: &str) -> String {
        let reply = self.admin().get(&format!("/{file}"), &[]);
        assert_eq!(reply.status, 200, "{}", reply.text());
        reply.text()
    }

    /// A whole number from `stats`.
    pub fn count(&self, name: &str) -> u64 {
        let stats: serde_json::Value = serde_json::from_str(&self.report("stats.json")).unwrap();
        stats[name].as_u64().unwrap()
    }
}
