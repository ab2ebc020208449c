//! One client's connection, from its arrival to its close.

use std::convert::Infallible;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hyper::body::Body;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{StatusCode, Version};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::AsyncWriteExt;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::outgoing::Response;
use super::refusal::{self, Refused};
use super::socket::{Line, Socket, Stream};
use crate::engine::Interest;
use crate::net::{Arrival, Refusal};

/// For the request line and the headers. hyper also limits them to 100 lines.
const MAX_HEAD_BYTES: usize = 64 << 10;

/// To close with input unread sends a reset, which can wipe out the refusal before it is read.
const LINGER: Duration = Duration::from_secs(2);

/// Past this many at once, a client that is turned away is not told why.
const MAX_FAREWELLS: usize = 256;

pub(super) type Incoming = hyper::Request<hyper::body::Incoming>;

/// What answers requests.
pub(super) trait Front: Send + Sync + 'static {
    fn answer(
        &self,
        request: Incoming,
        line: &Arc<Line>,
    ) -> impl Future<Output = Result<Response, Refused>> + Send;
}

/// hyper drops the future of a request whose client has hung up.
#[derive(Default)]
pub(super) struct WithdrawOnDrop(pub Interest);

impl Drop for WithdrawOnDrop {
    fn drop(&mut self) {
        self.0.withdraw();
    }
}

/// Takes each connection that a listener accepts over to the event loop. `register` is tokio's `from_std`.
pub(super) fn acceptor<A: AsFd, S: Stream, F: Front>(
    register: fn(A) -> io::Result<S>,
    runtime: &Handle,
    stall: Duration,
    front: F,
) -> impl Fn(Arrival<A>) + use<A, S, F> {
    let (front, runtime) = (Arc::new(front), runtime.clone());
    let farewells = Arc::new(Semaphore::new(MAX_FAREWELLS));
    move |Arrival { stream, client, seat, timeout: patience }| {
        let _context = runtime.enter();
        let unblocked = socket2::SockRef::from(&stream).set_nonblocking(true);
        let Ok(stream) = unblocked.and_then(|()| register(stream)) else { return };
        match seat {
            Ok(seat) => {
                let (moves, is_unframed) = (0.into(), false.into());
                let line = Arc::new(Line { client, seat, patience, stall, moves, is_unframed });
                runtime.spawn(converse(stream, line, Arc::clone(&front)));
            }
            Err(refusal) => {
                let Ok(permit) = Arc::clone(&farewells).try_acquire_owned() else { return };
                let status = match refusal {
                    Refusal::NotAllowed => StatusCode::FORBIDDEN,
                    Refusal::Full => StatusCode::SERVICE_UNAVAILABLE,
                };
                runtime.spawn(async move {
                    bid_farewell(stream, &refusal::raw(status, &refusal.to_string())).await;
                    drop(permit);
                });
            }
        }
    }
}

async fn converse(stream: impl Stream, line: Arc<Line>, front: Arc<impl Front>) {
    let service = service_fn(|request: Incoming| {
        let (line, front) = (Arc::clone(&line), Arc::clone(&front));
        Box::pin(async move {
            line.seat.set_busy();
            let is_old = request.version() == Version::HTTP_10;
            let answer = front.answer(request, &line).await;
            let mut response = answer.unwrap_or_else(Refused::into_response);
            line.is_unframed
                .store(is_old && response.body().size_hint().exact().is_none(), Relaxed);
            response.body_mut().free_at_end(line);
            Ok::<Response, Infallible>(response)
        })
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(line.patience)
        .max_header_size(MAX_HEAD_BYTES)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(Socket::new(stream, &line)), service)
        .with_upgrades();
    let result = (&mut connection).await;
    // A tunnel has taken the socket.
    let Some(http1::Parts { io, read_buf, .. }) = connection.into_parts() else { return };
    let stream = io.into_inner().into_stream();
    line.seat.set_idle();
    match result {
        Err(error) if error.is_timeout() && !read_buf.trim_ascii().is_empty() => {
            let cause = "the request took too long to arrive; --client-timeout sets the limit";
            bid_farewell(stream, &refusal::raw(StatusCode::REQUEST_TIMEOUT, cause)).await;
        }
        // The socket has seen to it that this close is a reset.
        Err(_) if line.is_unframed.load(Relaxed) => {}
        _ => bid_farewell(stream, "").await,
    }
}

async fn bid_farewell(mut stream: impl Stream, last_words: &str) {
    let close = async {
        stream.write_all(last_words.as_bytes()).await?;
        _ = stream.shutdown().await;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    _ = timeout(LINGER, close).await;
}
