//! One client's connection, from when it is accepted until it is closed.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hyper::body::Body;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{StatusCode, Version};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::AsyncWriteExt;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::outgoing::Response;
use super::refusal::{self, Outcome, Refused};
use super::socket::{self, ClientConnection, Socket, Stream};
use crate::engine::ErrorLog;
use crate::net::{Accepted, Listener, Refusal};
use crate::pool::SpawnError;

/// For the request line and the headers. hyper also limits them to 100 lines.
const MAX_HEAD_BYTES: usize = 64 << 10;

/// To close with input unread sends a reset, which can wipe out the refusal before it is read.
const LINGER: Duration = Duration::from_secs(2);

/// Past this many at once, a client that is turned away is not told why.
const MAX_REFUSALS: usize = 256;

pub(super) type Incoming = hyper::Request<hyper::body::Incoming>;

/// What answers requests.
pub(super) trait Front: Send + Sync + 'static {
    fn answer(
        &self,
        request: Incoming,
        client: &Arc<ClientConnection>,
    ) -> impl Future<Output = Outcome> + Send;
}

/// Takes each connection that `listener` accepts over to the event loop.
pub(super) fn listen(
    listener: Listener,
    front: impl Front,
    stall: Duration,
    errors: &Arc<ErrorLog>,
) -> Result<(), SpawnError> {
    let runtime = crate::event_loop::handle()
        .map_err(|cause| SpawnError { what: "the proxy's threads", source: cause.kind().into() })?;
    let (front, is_tcp) = (Arc::new(front), listener.address.is_some());
    let refusals = Arc::new(Semaphore::new(MAX_REFUSALS));
    listener.run(errors, move |Accepted { socket, client: location, slot, timeout }| {
        let _context = runtime.enter();
        let Ok(stream) = socket::register(socket, is_tcp) else { return };
        match slot {
            Ok(slot) => {
                let (io_count, is_unframed) = (0.into(), false.into());
                let client =
                    ClientConnection { location, slot, timeout, stall, io_count, is_unframed };
                runtime.spawn(serve_connection(stream, Arc::new(client), Arc::clone(&front)));
            }
            Err(refusal) => {
                let Ok(permit) = Arc::clone(&refusals).try_acquire_owned() else { return };
                let status = match refusal {
                    Refusal::NotAllowed => StatusCode::FORBIDDEN,
                    Refusal::Full => StatusCode::SERVICE_UNAVAILABLE,
                };
                runtime.spawn(async move {
                    close_gracefully(stream, &refusal::raw(status, &refusal.to_string())).await;
                    drop(permit);
                });
            }
        }
    })
}

async fn serve_connection(stream: Stream, client: Arc<ClientConnection>, front: Arc<impl Front>) {
    let service = service_fn(|request: Incoming| {
        let (client, front) = (Arc::clone(&client), Arc::clone(&front));
        Box::pin(async move {
            client.slot.set_busy();
            let is_old = request.version() == Version::HTTP_10;
            let answer = front.answer(request, &client).await;
            let mut response = answer.unwrap_or_else(Refused::into_response);
            let has_length = response.body().size_hint().exact().is_some();
            client.is_unframed.store(is_old && !has_length, Relaxed);
            response.body_mut().set_idle_at_end(client);
            Ok::<Response, Infallible>(response)
        })
    });
    let mut http = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(client.timeout)
        .max_header_size(MAX_HEAD_BYTES)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(Socket::new(stream, Arc::clone(&client))), service)
        .with_upgrades();
    let result = (&mut http).await;
    // A tunnel has taken the socket.
    let Some(http1::Parts { io, read_buf, .. }) = http.into_parts() else { return };
    let stream = io.into_inner().stream;
    client.slot.set_idle();
    match result {
        Err(error) if error.is_timeout() && !read_buf.trim_ascii().is_empty() => {
            let cause = "the request took too long to arrive; --client-timeout sets the limit";
            close_gracefully(stream, &refusal::raw(StatusCode::REQUEST_TIMEOUT, cause)).await;
        }
        // The socket has seen to it that this close is a reset.
        Err(_) if client.is_unframed.load(Relaxed) => {}
        _ => close_gracefully(stream, "").await,
    }
}

async fn close_gracefully(mut stream: Stream, message: &str) {
    let close = async {
        stream.write_all(message.as_bytes()).await?;
        _ = stream.shutdown().await;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    _ = timeout(LINGER, close).await;
}
