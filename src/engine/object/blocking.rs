//! Turns reads that are polled into `io::Read`, for threads that may wait.

use std::io;
use std::task::{Poll, Waker};

use bytes::Bytes;

use crate::error::Result;
use crate::wait::block_on;

/// `start` begins a read of an offset and a length. A failure is an `Error` inside the `io::Error`.
pub struct Blocking<S> {
    start: S,
    position: u64,
}

impl<S> Blocking<S> {
    pub fn new(start: S) -> Self {
        Self { start, position: 0 }
    }
}

impl<S: Fn(u64, u64) -> P, P: Fn(&Waker) -> Poll<Result<Bytes>>> io::Read for Blocking<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let poll = (self.start)(self.position, buffer.len() as u64);
        let data =
            block_on(|| true, poll).ok_or(io::ErrorKind::TimedOut)?.map_err(io::Error::other)?;
        buffer[..data.len()].copy_from_slice(&data);
        self.position += data.len() as u64;
        Ok(data.len())
    }
}
