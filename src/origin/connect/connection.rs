//! Ending a connection from outside. The blocking client cannot be interrupted while it waits for a
//! silent server, and it does not show its sockets, so the socket is found by its two addresses.

use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::fd::{FromRawFd, RawFd};

use hyper_util::client::legacy::connect::HttpInfo;
use reqwest::{Version, blocking};

/// A TCP connection that carries one response and no other.
#[derive(Clone, Copy)]
pub(crate) struct Connection {
    local: SocketAddr,
    remote: SocketAddr,
}

impl Connection {
    /// `None` for HTTP/2, where other responses share it.
    pub(in crate::origin) fn of(response: &blocking::Response) -> Option<Self> {
        let info = response.extensions().get::<HttpInfo>()?;
        let connection = Self { local: info.local_addr(), remote: info.remote_addr() };
        (response.version() <= Version::HTTP_11).then_some(connection)
    }

    /// Whoever waits for its bytes then gets an error.
    pub fn shut_down(&self) {
        let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
        let is_socket = |entry: &std::fs::DirEntry| {
            let target = std::fs::read_link(entry.path()).unwrap_or_default();
            target.as_os_str().as_encoded_bytes().starts_with(b"socket:")
        };
        let numbers =
            entries.filter(is_socket).filter_map(|it| it.file_name().to_str()?.parse().ok());
        let is_ours = |socket: &TcpStream| {
            socket.local_addr().ok() == Some(self.local)
                && socket.peer_addr().ok() == Some(self.remote)
        };
        if let Some(socket) = numbers.filter_map(duplicate).find(is_ours) {
            _ = socket.shutdown(Shutdown::Both);
        }
    }
}

/// The copy keeps its meaning even if the number is closed and used again meanwhile.
fn duplicate(number: RawFd) -> Option<TcpStream> {
    // SAFETY: The call touches no memory, and fails for a number that is not open.
    let copy = unsafe { libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 0) };
    // SAFETY: The descriptor is new, so nobody else owns it.
    (copy >= 0).then(|| unsafe { TcpStream::from_raw_fd(copy) })
}
