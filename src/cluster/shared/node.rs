//! One Redis server, and our connections to it.

use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use redis::{Client, Connection, Pipeline, RedisResult, Value};

use super::settings::{Address, Settings};
use crate::cluster::breaker::Breaker;

const MAX_IDLE_CONNECTIONS: usize = 16;

pub(super) struct Node {
    pub address: Address,
    pub breaker: Breaker,
    client: Client,
    timeout: Duration,
    idle: Mutex<Vec<Connection>>,
}

impl Node {
    pub fn new(address: Address, settings: &Settings) -> RedisResult<Self> {
        let (client, timeout) = (settings.client(&address)?, settings.timeout);
        Ok(Self { address, breaker: Breaker::default(), client, timeout, idle: Mutex::default() })
    }

    /// The timeout holds for each read and write, so this may take longer.
    pub fn query(&self, commands: &Pipeline) -> RedisResult<Value> {
        let used = self.idle.lock().pop();
        match used.map(|connection| self.query_on(connection, commands)) {
            // The server may have closed a connection that was idle.
            Some(Err(error)) if error.is_io_error() && !error.is_timeout() => {
                self.idle.lock().clear()
            }
            Some(result) => return result,
            None => {}
        }
        let connection = self.client.get_connection_with_timeout(self.timeout)?;
        connection.set_read_timeout(Some(self.timeout))?;
        connection.set_write_timeout(Some(self.timeout))?;
        self.query_on(connection, commands)
    }

    fn query_on(&self, mut connection: Connection, commands: &Pipeline) -> RedisResult<Value> {
        // Sent and read by hand, since the library joins the errors of a pipeline into one.
        connection.send_packed_command(&commands.get_packed_pipeline())?;
        let replies = (0..commands.len()).map(|_| connection.recv_response());
        let replies = replies.collect::<RedisResult<Vec<Value>>>()?;
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE_CONNECTIONS {
            idle.push(connection);
        }
        Value::Array(replies).extract_error()
    }

    pub fn timed_out(&self) -> redis::RedisError {
        let cause = format!("no answer within {}", humantime::format_duration(self.timeout));
        io::Error::new(io::ErrorKind::TimedOut, cause).into()
    }
}
