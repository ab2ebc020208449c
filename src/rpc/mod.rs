//! The RPC fronts: ONC RPC and Thrift. Each connection has a thread, which answers its calls in order.

mod body;
mod connection;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod hangups;
pub(crate) mod onc;
mod page;
pub(crate) mod thrift;

use std::io;
use std::net::TcpStream;
use std::sync::Arc;

pub(crate) use onc::Registration;

use crate::engine::Engine;
use crate::net::{Accepted, Listener};
use crate::pool::{Pool, SpawnError};
use connection::Connection;
use page::Pages;

/// Reads one call and answers it. After an error the connection is of no more use.
type Exchange = fn(&mut Connection, &Pages) -> io::Result<()>;

pub(crate) fn start(
    onc: Option<Listener>,
    thrift: Option<Listener>,
    max_body: u64,
    engine: &Arc<Engine>,
) -> Result<(), SpawnError> {
    if onc.is_none() && thrift.is_none() {
        return Ok(());
    }
    let pages = Arc::new(Pages::new(engine, max_body)?);
    onc.map_or(Ok(()), |listener| listen(listener, onc::exchange, &pages))?;
    thrift.map_or(Ok(()), |listener| listen(listener, thrift::exchange, &pages))
}

fn listen(listener: Listener, exchange: Exchange, pages: &Arc<Pages>) -> Result<(), SpawnError> {
    let flag = listener.flag;
    let threads = Pool::new("rpc", listener.limits.max_connections);
    let (errors, pages) = (&pages.engine.errors, Arc::clone(pages));
    listener.run(errors, move |Accepted { socket, client, slot, timeout }| {
        let stream = TcpStream::from(socket);
        // Neither protocol can say anything before it has had a call.
        let (Ok(slot), Ok(peer)) = (slot, stream.peer_addr()) else { return };
        let pages = Arc::clone(&pages);
        threads.run(move || {
            let mut connection = Connection::new(stream, client, slot, timeout);
            while connection.await_call() {
                if let Err(error) = exchange(&mut connection, &pages) {
                    pages.engine.errors.record(flag, &format!("dropped {}: {error}", peer.ip()));
                    return connection.close();
                }
            }
        });
    })
}

/// What the tests of both decoders share.
#[cfg(test)]
mod testing {
    use std::io::{self, Read};

    use proptest::prelude::*;
    use proptest::sample::Index;

    /// Gives at most so many bytes for each read, as a network may.
    pub struct Trickle<'a>(pub &'a [u8], pub usize);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            let count = buffer.len().min(self.1);
            self.0.read(&mut buffer[..count])
        }
    }

    /// Valid bytes with a few changed, most often to what makes a length or a type extreme.
    pub fn mutated(valid: impl Strategy<Value = Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
        let byte = prop_oneof![0..17u8, Just(0x7f), Just(0x80), Just(0xff), any::<u8>()];
        let changes = prop::collection::vec((any::<Index>(), byte), 1..4);
        (valid, changes).prop_map(|(mut bytes, changes)| {
            changes.into_iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = byte);
            bytes
        })
    }
}
