//! A client's connection, and its socket, which gives up on a client that has stopped reading.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Sleep, sleep};

use crate::engine::Client;
use crate::net::ConnectionSlot;

/// What the requests on one connection share.
pub(super) struct ClientConnection {
    pub location: Client,
    pub slot: ConnectionSlot,
    /// How long the client may take over a request's head, or pause in its body.
    pub timeout: Duration,
    /// How long a transfer may stand still.
    pub stall: Duration,
    /// Grows with each read and write.
    pub io_count: AtomicU64,
    /// Whether only the close tells where the response ends.
    pub is_unframed: AtomicBool,
}

/// Times one wait after another.
#[derive(Default)]
pub(super) struct IdleTimer(Option<Pin<Box<Sleep>>>);

impl IdleTimer {
    /// For a poll that was pending. It is ready once the wait has lasted for `limit`.
    pub fn poll_expired(&mut self, limit: Duration, context: &mut Context<'_>) -> Poll<()> {
        self.0.get_or_insert_with(|| Box::pin(sleep(limit))).as_mut().poll(context)
    }

    pub fn is_running(&self) -> bool {
        self.0.is_some()
    }

    /// Returns whether there had been a wait.
    pub fn end(&mut self) -> bool {
        self.0.take().is_some()
    }
}

pub(super) trait Transport: AsyncRead + AsyncWrite + AsFd + Unpin + Send {}

impl Transport for TcpStream {}
impl Transport for UnixStream {}

/// A TCP or Unix connection on the event loop.
pub(super) type Stream = Box<dyn Transport>;

pub(super) fn register(socket: socket2::Socket, is_tcp: bool) -> io::Result<Stream> {
    socket.set_nonblocking(true)?;
    Ok(match is_tcp {
        true => Box::new(TcpStream::from_std(socket.into())?),
        false => Box::new(UnixStream::from_std(OwnedFd::from(socket).into())?),
    })
}

pub(super) struct Socket {
    pub stream: Stream,
    client: Arc<ClientConnection>,
    unread: IdleTimer,
    /// Set during a body that only the close ends. A plain close would pass a part of it for the
    /// whole, and the kernel closes for us if the process dies.
    resets_on_close: bool,
}

impl Socket {
    pub fn new(stream: Stream, client: Arc<ClientConnection>) -> Self {
        Self { stream, client, unread: IdleTimer::default(), resets_on_close: false }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let result = ready!(Pin::new(&mut self.stream).poll_read(context, buffer));
        self.client.io_count.fetch_add(1, Relaxed);
        Poll::Ready(result)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, client, unread, resets_on_close } = self.get_mut();
        if client.is_unframed.load(Relaxed) && !std::mem::replace(resets_on_close, true) {
            socket2::SockRef::from(&*stream).set_linger(Some(Duration::ZERO))?;
        }
        if let Poll::Ready(result) = Pin::new(stream).poll_write_vectored(context, data) {
            client.io_count.fetch_add(1, Relaxed);
            if unread.end() {
                client.slot.set_waiting(false);
            }
            return Poll::Ready(result);
        }
        if !unread.is_running() {
            client.slot.set_waiting(true);
        }
        unread.poll_expired(client.stall, context).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.resets_on_close) {
            socket2::SockRef::from(&self.stream).set_linger(None)?;
        }
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
