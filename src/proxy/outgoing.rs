//! The body of a response, on its way to the client.

use std::collections::VecDeque;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use super::socket::{ClientConnection, IdleTimer};
use crate::engine::{BLOCK, Engine, Read, Reader};
use crate::error::{Error, Result};
use crate::origin;

pub(super) type Response = hyper::Response<Outgoing>;

pub(super) enum Piece {
    Text(Bytes),
    /// Of the stored object. For one of unknown length it ends at `u64::MAX`.
    Span(Range<u64>),
    /// Straight from the origin.
    Passing(Box<origin::Body>, IdleTimer),
}

pub(super) struct Outgoing {
    pieces: VecDeque<Piece>,
    /// If it is known.
    left: Option<u64>,
    /// It is dropped first, so that a download which loses its reader finds no block still wanted.
    read: Option<Read>,
    reader: Option<Reader>,
    engine: Option<Arc<Engine>>,
    client: Option<Arc<ClientConnection>>,
    /// Held back for one poll, because hyper drops what it has not yet written when a body fails.
    failure: Option<Error>,
}

impl Outgoing {
    fn new(pieces: Vec<Piece>, engine: Option<&Arc<Engine>>) -> Self {
        let length = |piece: &Piece| match piece {
            Piece::Text(text) => Some(text.len() as u64),
            Piece::Span(span) => (span.end < u64::MAX).then(|| span.end - span.start),
            Piece::Passing(body, _) => body.length,
        };
        let (left, pieces, engine) =
            (pieces.iter().map(length).sum(), pieces.into(), engine.cloned());
        Self { pieces, left, engine, read: None, reader: None, client: None, failure: None }
    }

    pub fn empty() -> Self {
        Self::new(Vec::new(), None)
    }

    pub fn text(text: String) -> Self {
        Self::new(vec![Piece::Text(text.into())], None)
    }

    pub fn stored(engine: &Arc<Engine>, reader: Reader, pieces: Vec<Piece>) -> Self {
        let mut body = Self::new(pieces, Some(engine));
        body.reader = Some(reader);
        body
    }

    pub fn passing(engine: &Arc<Engine>, from_origin: origin::Body) -> Self {
        Self::new(vec![Piece::Passing(Box::new(from_origin), IdleTimer::default())], Some(engine))
    }

    /// The connection counts as idle once this has been sent.
    pub fn set_idle_at_end(&mut self, client: Arc<ClientConnection>) {
        self.client = Some(client);
    }

    /// Waits for the first of the stored bytes, so that a failure can still change the status.
    pub async fn await_first_bytes(&mut self) -> Result<()> {
        let mut ready = Vec::new();
        while matches!(self.pieces.front(), Some(Piece::Text(_))) {
            ready.extend(self.pieces.pop_front());
        }
        let first = std::future::poll_fn(|context| self.poll_next(context)).await?;
        ready.extend(first.map(Piece::Text));
        ready.into_iter().rev().for_each(|piece| self.pieces.push_front(piece));
        Ok(())
    }

    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        while let Some(piece) = self.pieces.front_mut() {
            let data = match (piece, &self.reader) {
                (Piece::Text(text), _) => std::mem::take(text),
                (Piece::Span(span), Some(reader)) if !span.is_empty() => {
                    // One block at a time, so that the client's pace is the pace of the fetching.
                    let length = (BLOCK - span.start % BLOCK).min(span.end - span.start);
                    let read = self.read.get_or_insert_with(|| reader.read(span.start, length));
                    let data = ready!(read.poll_some(context.waker()))?;
                    span.start += data.len() as u64;
                    self.read.take_if(|_| data.is_empty() || data.len() as u64 == length);
                    if data.is_empty() {
                        let rest = reader.take_rest()?.map(Box::new);
                        self.pieces.extend(rest.map(|it| Piece::Passing(it, IdleTimer::default())));
                        // Its temporary file can go.
                        self.reader = None;
                    }
                    data
                }
                (Piece::Span(_), _) => Bytes::new(),
                (Piece::Passing(body, idle), _) => {
                    let Poll::Ready(data) = body.poll_chunk(context, usize::MAX)? else {
                        ready!(idle.poll_expired(body.timeout, context));
                        return Poll::Ready(Err(Error::silent(&body.url, body.timeout)));
                    };
                    idle.end();
                    self.engine.as_ref().inspect(|it| it.reporter.count_passed(data.len() as u64));
                    data
                }
            };
            if !data.is_empty() {
                return Poll::Ready(Ok(Some(data)));
            }
            self.pieces.pop_front();
        }
        Poll::Ready(Ok(None))
    }
}

impl Body for Outgoing {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>>>> {
        if let Some(error) = self.failure.take() {
            return Poll::Ready(Some(Err(error)));
        }
        match ready!(self.poll_next(context)) {
            Ok(data) => {
                let length = data.as_ref().map_or(0, |data| data.len() as u64);
                self.left = self.left.map(|it| it.saturating_sub(length));
                Poll::Ready(data.map(|data| Ok(Frame::data(data))))
            }
            Err(error) => {
                self.engine.as_ref().inspect(|engine| engine.errors.report(&error));
                self.failure = Some(error);
                context.waker().wake_by_ref();
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.left == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        self.client.as_ref().inspect(|client| client.slot.set_idle());
    }
}
