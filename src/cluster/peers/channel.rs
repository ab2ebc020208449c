//! A connection between two peers, encrypted by the Noise protocol under the cluster key.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use bytes::Bytes;
use snow::{Builder, HandshakeState, TransportState};

use super::Key;
use super::message::{Answer, Ask};
use crate::cluster::shared_record::{self, invalid};

/// Both sides prove that they have the key, and each connection has keys of its own.
const PATTERN: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
const PROLOGUE: &[u8] = b"webcachefs peers";

const MAX_FRAME: usize = u16::MAX as usize;
const TAG: usize = 16;

/// An ephemeral key and a tag. Somebody without the key cannot make us read more.
const HANDSHAKE: usize = 32 + TAG;

/// It has room for the filter of 50 million entries.
const MAX_MESSAGE: usize = 64 << 20;

/// A socket on which all of an exchange must be over by a deadline, however it trickles.
struct DeadlineStream {
    stream: TcpStream,
    deadline: Instant,
}

impl DeadlineStream {
    fn left(&self) -> io::Result<Option<Duration>> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() { Err(io::ErrorKind::TimedOut.into()) } else { Ok(Some(left)) }
    }
}

fn as_timeout(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::WouldBlock { io::ErrorKind::TimedOut.into() } else { error }
}

impl Read for DeadlineStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(self.left()?)?;
        self.stream.read(buffer).map_err(as_timeout)
    }
}

impl Write for DeadlineStream {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.stream.set_write_timeout(self.left()?)?;
        self.stream.write(data).map_err(as_timeout)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) struct Channel {
    socket: BufReader<DeadlineStream>,
    noise: TransportState,
}

fn handshake(key: &Key, starts: bool) -> io::Result<HandshakeState> {
    let build = || {
        let builder = Builder::new(PATTERN.parse()?).psk(0, &key.0)?.prologue(PROLOGUE)?;
        if starts { builder.build_initiator() } else { builder.build_responder() }
    };
    build().map_err(io::Error::other)
}

fn other_key() -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, "it has another cluster key, or is no peer")
}

impl Channel {
    pub fn connect(address: SocketAddr, key: &Key, deadline: Instant) -> io::Result<Self> {
        let timeout = deadline.saturating_duration_since(Instant::now());
        let stream = TcpStream::connect_timeout(&address, timeout.max(Duration::from_millis(1)))?;
        stream.set_nodelay(true)?;
        let socket = DeadlineStream { stream, deadline };
        Self::run_handshake(socket, handshake(key, true)?).map_err(|error| {
            // That is all that a node says to one with the wrong key.
            if error.kind() == io::ErrorKind::UnexpectedEof { other_key() } else { error }
        })
    }

    pub fn accept(stream: TcpStream, key: &Key, deadline: Instant) -> io::Result<Self> {
        Self::run_handshake(DeadlineStream { stream, deadline }, handshake(key, false)?)
    }

    fn run_handshake(mut socket: DeadlineStream, mut noise: HandshakeState) -> io::Result<Self> {
        let mut message = [0; HANDSHAKE];
        while !noise.is_handshake_finished() {
            if noise.is_my_turn() {
                noise.write_message(&[], &mut message).map_err(io::Error::other)?;
                socket.write_all(&message)?;
            } else {
                socket.read_exact(&mut message)?;
                noise.read_message(&message, &mut []).map_err(|_| other_key())?;
            }
        }
        let noise = noise.into_transport_mode().map_err(io::Error::other)?;
        Ok(Self { socket: BufReader::new(socket), noise })
    }

    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.socket.get_ref().stream.local_addr()
    }

    pub fn set_deadline(&mut self, deadline: Instant) {
        self.socket.get_mut().deadline = deadline;
    }

    pub fn exchange(&mut self, ask: &Ask, payload: &[u8]) -> io::Result<(Answer, Bytes)> {
        self.send(&shared_record::encode(ask, payload)?)?;
        shared_record::decode(self.receive()?)
    }

    /// A message is frames of the greatest size, and then a shorter one, which may be empty.
    pub fn send(&mut self, message: &[u8]) -> io::Result<()> {
        let whole = message.chunks_exact(MAX_FRAME - TAG);
        let last = whole.remainder();
        let mut frame = vec![0; 2 + (message.len() + TAG).min(MAX_FRAME)];
        for part in whole.chain([last]) {
            let length =
                self.noise.write_message(part, &mut frame[2..]).map_err(io::Error::other)?;
            frame[..2].copy_from_slice(&(length as u16).to_be_bytes());
            self.socket.get_mut().write_all(&frame[..2 + length])?;
        }
        Ok(())
    }

    pub fn receive(&mut self) -> io::Result<Bytes> {
        let (mut message, mut frame) = (Vec::new(), Vec::new());
        while message.len() <= MAX_MESSAGE {
            let mut length = [0; 2];
            self.socket.read_exact(&mut length)?;
            frame.resize(u16::from_be_bytes(length).into(), 0);
            self.socket.read_exact(&mut frame)?;
            let start = message.len();
            message.resize(start + frame.len(), 0);
            let opened = self.noise.read_message(&frame, &mut message[start..]);
            let length = opened.map_err(|_| invalid("a message was altered on its way"))?;
            message.truncate(start + length);
            if frame.len() < MAX_FRAME {
                return Ok(message.into());
            }
        }
        Err(invalid("a message is past the limit of 64 MiB"))
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    fn pair(keys: [u8; 2]) -> (io::Result<Channel>, io::Result<Channel>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, deadline) =
            (listener.local_addr().unwrap(), Instant::now() + Duration::from_secs(60));
        let accept = move || Channel::accept(listener.accept()?.0, &Key([keys[1]; 32]), deadline);
        let server = std::thread::spawn(accept);
        (Channel::connect(address, &Key([keys[0]; 32]), deadline), server.join().unwrap())
    }

    #[test]
    fn messages_of_every_awkward_length_arrive() {
        let (Ok(mut client), Ok(mut server)) = pair([1, 1]) else { panic!("no channel") };
        let full = MAX_FRAME - TAG;
        let messages =
            [0, 1, full - 1, full, full + 1, 2 * full].map(|length| vec![length as u8; length]);
        std::thread::scope(|scope| {
            scope.spawn(|| messages.iter().for_each(|message| client.send(message).unwrap()));
            messages.iter().for_each(|message| assert_eq!(&server.receive().unwrap(), message));
        });
    }

    #[test]
    fn both_sides_refuse_another_key() {
        let (client, server) = pair([1, 2]);
        for refusal in [client, server] {
            assert_eq!(refusal.err().unwrap().kind(), io::ErrorKind::PermissionDenied);
        }
    }
}
