//! One Redis server, and our connections to it.

use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{Client, Connection, Pipeline, RedisError, RedisResult, Value};

use super::settings::{Address, Settings};
use crate::cluster::breaker::Breaker;

const MAX_IDLE_CONNECTIONS: usize = 16;

/// A failover moves the name to another server, and one who only reads is never told so.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(10);

/// A connection, with the time when it was made.
type Dated = (Connection, Instant);

pub(super) struct Node {
    pub address: Address,
    pub breaker: Breaker,
    client: Client,
    timeout: Duration,
    idle: Mutex<Vec<Dated>>,
}

/// Whether a new connection may fare better. The server may have closed one that was idle, or have
/// lost its place as the primary.
fn needs_new_connection(error: &RedisError) -> bool {
    (error.is_io_error() && !error.is_timeout())
        || matches!(error.code(), Some("READONLY" | "MASTERDOWN" | "LOADING" | "NOREPLICAS"))
}

impl Node {
    pub fn new(address: Address, settings: &Settings) -> RedisResult<Self> {
        let (client, timeout) = (settings.client(&address)?, settings.timeout);
        Ok(Self { address, breaker: Breaker::default(), client, timeout, idle: Mutex::default() })
    }

    /// The timeout holds for each read and write, so this may take longer.
    pub fn query(&self, commands: &Pipeline) -> RedisResult<Value> {
        let used = self.idle.lock().pop().filter(|it| it.1.elapsed() < CONNECTION_LIFETIME);
        match used.map(|used| self.query_on(used, commands)) {
            Some(Err(error)) if needs_new_connection(&error) => self.idle.lock().clear(),
            Some(result) => return result,
            None => {}
        }
        let connection = self.client.get_connection_with_timeout(self.timeout)?;
        connection.set_read_timeout(Some(self.timeout))?;
        connection.set_write_timeout(Some(self.timeout))?;
        self.query_on((connection, Instant::now()), commands)
    }

    fn query_on(&self, (mut connection, made): Dated, commands: &Pipeline) -> RedisResult<Value> {
        // Sent and read by hand, since the library joins the errors of a pipeline into one.
        connection.send_packed_command(&commands.get_packed_pipeline())?;
        let replies = (0..commands.len()).map(|_| connection.recv_response());
        let replies = replies.collect::<RedisResult<Vec<Value>>>()?;
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE_CONNECTIONS {
            idle.push((connection, made));
        }
        Value::Array(replies).extract_error()
    }

    pub fn timed_out(&self) -> RedisError {
        let cause = format!("no answer within {}", humantime::format_duration(self.timeout));
        io::Error::new(io::ErrorKind::TimedOut, cause).into()
    }
}
