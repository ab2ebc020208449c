//! One client's socket, on which every wait has a deadline.

use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::body::Body;
use crate::engine::Client;
use crate::net::ConnectionSlot;

/// The most bytes in one call. It has room for the longest URL that is taken, twice over.
pub(super) const MAX_CALL: usize = 64 << 10;

/// A client must take this much of a reply within each timeout.
const PORTION: usize = 64 << 10;

/// A client that takes nothing for this long counts as idle, so a new connection may have its slot.
const STALL: Duration = Duration::from_secs(1);

/// How long a refused client's input is still taken.
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct Connection {
    pub client: Client,
    pub stream: Arc<TcpStream>,
    input: BufReader<Input>,
    slot: ConnectionSlot,
    timeout: Duration,
}

impl Connection {
    pub fn new(stream: TcpStream, client: Client, slot: ConnectionSlot, timeout: Duration) -> Self {
        let stream = Arc::new(stream);
        let input = BufReader::new(Input { stream: Arc::clone(&stream), deadline: Instant::now() });
        Self { client, stream, input, slot, timeout }
    }

    /// Whether a call has begun. If so, all of it is due within the timeout.
    pub fn await_call(&mut self) -> bool {
        self.slot.set_idle();
        self.allow(self.timeout);
        let has_begun = self.input.fill_buf().is_ok_and(|bytes| !bytes.is_empty());
        self.allow(self.timeout);
        has_begun
    }

    /// Runs a decoder on the input.
    pub fn receive<T>(
        &mut self,
        decode: impl FnOnce(&mut dyn Read) -> io::Result<T>,
    ) -> io::Result<T> {
        let call = decode(&mut self.input).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => io::Error::other("its call was cut off"),
            _ => error,
        })?;
        self.slot.set_busy();
        Ok(call)
    }

    pub fn send(&self, reply: &[u8]) -> io::Result<()> {
        Output(self).write_all(reply)
    }

    /// Sends a page's body between the other bytes of its reply.
    pub fn send_around(&self, before: &[u8], body: Body, after: &[u8]) -> io::Result<()> {
        let mut output = BufWriter::new(Output(self));
        let sent = output.write_all(before).and_then(|()| {
            body.write_to(&mut output)?;
            output.write_all(after)?;
            output.flush()
        });
        // Dropping it would wait for the client a second time.
        _ = output.into_parts();
        sent
    }

    /// Closing with input unread would reset the connection, and the client could lose a reply.
    pub fn close(mut self) {
        self.slot.set_idle();
        _ = self.stream.shutdown(Shutdown::Write);
        self.allow(LINGER);
        _ = io::copy(&mut self.input, &mut io::sink());
    }

    fn allow(&mut self, time: Duration) {
        self.input.get_mut().deadline = Instant::now() + time;
    }
}

/// For input that breaks its protocol or a limit.
pub(super) fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}

fn is_no_progress(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

fn time_left(deadline: Instant, task: &str) -> io::Result<Duration> {
    let left = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero());
    left.ok_or_else(|| {
        io::Error::new(ErrorKind::TimedOut, format!("it took more than --client-timeout to {task}"))
    })
}

struct Input {
    stream: Arc<TcpStream>,
    deadline: Instant,
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            self.stream.set_read_timeout(Some(time_left(self.deadline, "send a call")?))?;
            match (&*self.stream).read(buffer) {
                Err(error) if is_no_progress(&error) => {}
                result => return result,
            }
        }
    }
}

struct Output<'a>(&'a Connection);

impl Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Connection { stream, slot, timeout, .. } = self.0;
        let portion = &bytes[..bytes.len().min(PORTION)];
        let deadline = Instant::now() + *timeout;
        let (mut sent, mut has_stalled) = (0, false);
        while sent < portion.len() {
            // The kernel wakes a writer only for much room. A new attempt takes what there is.
            let wait = time_left(deadline, "read on")?.min(STALL);
            stream.set_write_timeout(Some(wait))?;
            match (&**stream).write(&portion[sent..]) {
                Ok(count) => sent += count,
                Err(error) if is_no_progress(&error) => {}
                Err(error) => return Err(error),
            }
            if sent < portion.len() && !std::mem::replace(&mut has_stalled, true) {
                slot.set_idle();
            }
        }
        slot.set_busy();
        Ok(sent)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
