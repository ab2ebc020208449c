//! A body for the proxy that is read while it arrives, and gets its size only at its end.

use std::io;
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use parking_lot::Mutex;

use super::{Blocking, Buffer, Gauge};
use crate::error::{Error, Result};
use crate::origin::Body;

pub struct Growing {
    pub buffer: Arc<Buffer>,
    /// If the origin has stated it.
    pub length: Option<u64>,
    pub readers: Arc<Gauge>,
    /// Set if it outgrew the cache: what follows the buffer for the first reader to get there, and
    /// the error for the others.
    pub rest: OnceLock<(Mutex<Option<Body>>, Error)>,
}

impl Growing {
    pub fn new(buffer: Arc<Buffer>, length: Option<u64>) -> Arc<Self> {
        Arc::new(Self { buffer, length, readers: Arc::default(), rest: OnceLock::new() })
    }

    /// For a reader at the end of the buffer. `None` if the body ends there too.
    pub fn take_rest(&self) -> Result<Option<Body>> {
        self.rest
            .get()
            .map(|(rest, taken)| rest.lock().take().ok_or_else(|| taken.clone()))
            .transpose()
    }

    pub fn stream(&self) -> impl io::Read {
        Blocking::new(|offset: u64, length: u64| {
            let buffer = Arc::clone(&self.buffer);
            move |waker: &Waker| buffer.poll_some(offset..offset + length, waker)
        })
    }
}
