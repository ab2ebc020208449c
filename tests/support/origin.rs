//! An HTTP server that each test scripts, and that can misbehave in ways no real one will on request.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::mem::MaybeUninit;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Condvar, Mutex};

use super::message::{Body, Fields, read_line};
use super::{DEADLINE, pattern};

/// Holds a response back until the test opens it.
#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<bool>, Condvar)>);

impl Gate {
    pub fn open(&self) {
        *self.0.0.lock().unwrap() = true;
        self.0.1.notify_all();
    }

    pub fn wait(&self) {
        drop(self.0.1.wait_timeout_while(self.0.0.lock().unwrap(), DEADLINE, |open| !*open));
    }
}

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub target: String,
    /// How many requests for this target came before it.
    pub nth: usize,
    pub headers: Fields,
    pub body: Arc<[u8]>,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }

    pub fn range(&self) -> Option<Range<u64>> {
        let (first, last) = self.header("range")?.strip_prefix("bytes=")?.split_once('-')?;
        Some(
            first.parse().unwrap()..if last.is_empty() {
                u64::MAX
            } else {
                last.parse::<u64>().unwrap() + 1
            },
        )
    }
}

const NO_STATUS: u16 = 0;

pub struct Response {
    status: u16,
    headers: Vec<(String, String)>,
    /// Gives so many bytes at an offset.
    content: Box<dyn Fn(u64, usize) -> Vec<u8>>,
    bytes: Range<u64>,
    chunked: bool,
    /// After this many bytes: wait for the gate, or with none, hang up.
    pause: Option<(u64, Option<Gate>)>,
}

impl Response {
    pub fn ok(body: impl Into<Vec<u8>>) -> Self {
        let body: Vec<u8> = body.into();
        let size = body.len();
        Self {
            content: Box::new(move |at, count| body[at as usize..][..count].to_vec()),
            ..Self::pattern(0, size)
        }
    }

    /// `support::pattern`, made as it is sent.
    pub fn pattern(seed: u64, size: usize) -> Self {
        let content = Box::new(move |offset, count| pattern(seed, offset, count));
        Self {
            status: 200,
            headers: vec![],
            content,
            bytes: 0..size as u64,
            chunked: false,
            pause: None,
        }
    }

    /// `content` gives so many bytes at an offset. It is dropped when the response has ended.
    pub fn made_by(size: usize, content: impl Fn(u64, usize) -> Vec<u8> + 'static) -> Self {
        Self { content: Box::new(content), ..Self::pattern(0, size) }
    }

    /// Closes the connection without a word.
    pub fn hang_up() -> Self {
        Self::status(NO_STATUS)
    }

    pub fn status(status: u16) -> Self {
        Self { status, ..Self::ok("") }
    }

    pub fn redirect(location: &str) -> Self {
        Self::status(302).header("Location", location)
    }

    pub fn typed(media_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self::ok(body).header("Content-Type", media_type)
    }

    /// An index page with these links.
    pub fn index<S: AsRef<str>>(links: impl IntoIterator<Item = S>) -> Self {
        let links: String =
            links.into_iter().map(|it| format!("<a href=\"{}\">n..</a>\n", it.as_ref())).collect();
        Self::typed("text/html", format!("<title>Index of /</title>{links}"))
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.into(), value.to_string()));
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|header| header.0 != name);
        self
    }

    pub fn with_status(self, status: u16) -> Self {
        Self { status, ..self }
    }

    pub fn cache(self, directives: &str) -> Self {
        self.header("Cache-Control", directives)
    }

    pub fn etag(self, tag: impl std::fmt::Display) -> Self {
        self.header("ETag", format!("\"{tag}\""))
    }

    pub fn chunked(self) -> Self {
        Self { chunked: true, ..self }
    }

    pub fn cut_after(self, bytes: usize) -> Self {
        Self { pause: Some((bytes as u64, None)), ..self }
    }

    pub fn stall_after(self, bytes: usize, gate: &Gate) -> Self {
        Self { pause: Some((bytes as u64, Some(gate.clone()))), ..self }
    }

    /// Sends only these bytes, if any are named.
    pub fn part(self, range: Option<Range<u64>>) -> Self {
        let total = self.bytes.end;
        match range.map(|range| range.start..range.end.min(total)) {
            None => self.header("Accept-Ranges", "bytes"),
            Some(bytes) if bytes.is_empty() => Self::status(416),
            Some(bytes) => Self { status: 206, bytes: bytes.clone(), ..self }.header(
                "Content-Range",
                format!("bytes {}-{}/{total}", bytes.start, bytes.end - 1),
            ),
        }
    }

    /// Returns whether the connection can be used again.
    fn send(
        mut self,
        request: &Request,
        out: &mut impl Write,
        sent: &AtomicU64,
    ) -> io::Result<bool> {
        if self.status == NO_STATUS {
            return Ok(false);
        }
        let length = self.bytes.end - self.bytes.start;
        let framing = if self.chunked {
            "Transfer-Encoding: chunked".into()
        } else {
            format!("Content-Length: {length}")
        };
        let headers: String =
            self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        out.write_all(
            format!("HTTP/1.1 {} X\r\n{headers}{framing}\r\n\r\n", self.status).as_bytes(),
        )?;
        if request.method == "HEAD" {
            return Ok(true);
        }
        let mut done = 0;
        while done < length {
            match self.pause.take_if(|(after, _)| *after == done) {
                Some((_, Some(gate))) => gate.wait(),
                Some((_, None)) => return Ok(false),
                None => {}
            }
            let until = self.pause.as_ref().map_or(length, |(after, _)| length.min(*after));
            let data =
                (self.content)(self.bytes.start + done, (until - done).min(1 << 16) as usize);
            done += data.len() as u64;
            sent.fetch_add(data.len() as u64, SeqCst);
            match self.chunked {
                true => out.write_all(
                    &[format!("{:x}\r\n", data.len()).as_bytes(), &data, b"\r\n"].concat(),
                )?,
                false => out.write_all(&data)?,
            }
        }
        out.write_all(if self.chunked { b"0\r\n\r\n" } else { b"" }).map(|()| true)
    }
}

#[derive(Default)]
struct Shared {
    requests: Mutex<Vec<Request>>,
    /// `None` once it has ended.
    connections: Mutex<Vec<Option<TcpStream>>>,
    sent: AtomicU64,
    stopped: AtomicBool,
}

pub struct Origin {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    listener: Option<std::thread::JoinHandle<()>>,
}

impl Origin {
    pub fn new(handler: impl Fn(&Request) -> Response + Send + Sync + 'static) -> Self {
        Self::on("127.0.0.1:0", handler)
    }

    pub fn on(
        address: &str,
        handler: impl Fn(&Request) -> Response + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let address = listener.local_addr().unwrap();
        let (shared, handler) = (Arc::<Shared>::default(), Arc::new(handler));
        let accepting = Arc::clone(&shared);
        let listener = std::thread::spawn(move || {
            for stream in
                listener.incoming().flatten().take_while(|_| !accepting.stopped.load(SeqCst))
            {
                let (shared, handler) = (Arc::clone(&accepting), Arc::clone(&handler));
                let mut connections = accepting.connections.lock().unwrap();
                let slot = connections.len();
                connections.push(stream.try_clone().ok());
                std::thread::spawn(move || {
                    _ = serve(&stream, &shared, &*handler);
                    shared.connections.lock().unwrap()[slot] = None;
                });
            }
        });
        Self { address, shared, listener: Some(listener) }
    }

    /// The path below the mount for `path` on this server.
    pub fn at(&self, path: &str) -> String {
        format!("{}/{path}", self.address)
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}", self.at(path))
    }

    pub fn requests(&self) -> Vec<Request> {
        self.shared.requests.lock().unwrap().clone()
    }

    /// Each as `GET /path`.
    pub fn log(&self) -> Vec<String> {
        self.requests().iter().map(|it| format!("{} {}", it.method, it.target)).collect()
    }

    pub fn count(&self) -> usize {
        self.shared.requests.lock().unwrap().len()
    }

    /// Of bodies.
    pub fn bytes_sent(&self) -> usize {
        self.shared.sent.load(SeqCst) as usize
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.lock().unwrap().len()
    }

    pub fn open_connections(&self) -> usize {
        self.shared.connections.lock().unwrap().iter().flatten().count()
    }

    /// Those that the other end has not closed, even if their response is held back.
    pub fn connections_in_use(&self) -> usize {
        let is_in_use = |stream: &&TcpStream| {
            let flags = libc::MSG_PEEK | libc::MSG_DONTWAIT;
            let socket = socket2::SockRef::from(*stream);
            let peeked = socket.recv_with_flags(&mut [MaybeUninit::uninit()], flags);
            peeked.map_or_else(|error| error.kind() == ErrorKind::WouldBlock, |count| count > 0)
        };
        self.shared.connections.lock().unwrap().iter().flatten().filter(is_in_use).count()
    }

    pub fn stop(&mut self) {
        let Some(listener) = self.listener.take() else { return };
        self.shared.stopped.store(true, SeqCst);
        _ = TcpStream::connect(self.address);
        _ = listener.join();
        self.hang_up();
    }

    /// Cuts every connection that is open.
    pub fn hang_up(&self) {
        for connection in self.shared.connections.lock().unwrap().iter().flatten() {
            _ = connection.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.stop();
    }
}

fn serve(
    mut stream: &TcpStream,
    shared: &Shared,
    handler: &dyn Fn(&Request) -> Response,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut input = BufReader::new(stream);
    while let Ok(first) = read_line(&mut input) {
        let [method, target, _] = first.split(' ').collect::<Vec<_>>()[..] else { break };
        let (headers, mut body) = (Fields::read(&mut input)?, Vec::new());
        let mut framing = headers.framing().unwrap_or_default();
        Body { input: &mut input, framing: &mut framing }.read_to_end(&mut body)?;
        let mut requests = shared.requests.lock().unwrap();
        let nth = requests
            .iter()
            .rev()
            .take(5000)
            .find(|it| it.target == target)
            .map_or(0, |it| it.nth + 1);
        let (method, target, body) = (method.into(), target.into(), body.into());
        let request = Request { method, target, nth, headers, body };
        requests.push(request.clone());
        drop(requests);
        if !handler(&request).send(&request, &mut stream, &shared.sent)? {
            break;
        }
    }
    stream.shutdown(Shutdown::Both)
}
