//! A Unix socket that only our own user, and root, can connect to.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::Mode;
use socket2::{Domain, SockAddr, Socket, Type};

use super::{Accepted, BACKLOG, BindError, ConnectionSlots, Limits, Refusal};
use crate::engine::{Client, ErrorLog};
use crate::pool::SpawnError;

pub(crate) struct OwnersListener {
    flag: &'static str,
    limits: Limits,
    socket: UnixListener,
}

/// Removes the socket's file when it is dropped, unless another has taken its place.
pub(crate) struct SocketFile {
    pub path: PathBuf,
    inode: u64,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|it| it.ino() == self.inode) {
            _ = fs::remove_file(&self.path);
        }
    }
}

impl OwnersListener {
    pub fn bind(
        flag: &'static str,
        path: &Path,
        limits: &Limits,
    ) -> Result<(Self, SocketFile), BindError> {
        let bind = || {
            let socket = listen(path)?;
            let (path, inode) = (std::path::absolute(path)?, fs::symlink_metadata(path)?.ino());
            Ok((Self { flag, limits: limits.clone(), socket }, SocketFile { path, inode }))
        };
        bind().map_err(|cause: io::Error| {
            let advice = match cause.kind() {
                ErrorKind::AddrInUse => "; stop what listens there, or choose another path",
                _ => "",
            };
            BindError::Failed { flag, place: format!("unix:{}", path.display()), cause, advice }
        })
    }

    /// Accepts on a thread of its own, for as long as the process lives. `serve` must not wait.
    pub fn run(
        self,
        errors: &Arc<ErrorLog>,
        serve: impl Fn(Accepted<UnixStream>) + Send + 'static,
    ) -> Result<(), SpawnError> {
        let slots = ConnectionSlots::new(self.limits.max_connections);
        super::accept_in_background(self.flag, errors, move |_| {
            let (stream, _) = self.socket.accept()?;
            let slot = slots.take(&stream, Ipv4Addr::LOCALHOST.into()).ok_or(Refusal::Full);
            serve(Accepted { stream, client: Client::Local, slot, timeout: self.limits.timeout });
            Ok(())
        })
    }
}

fn listen(path: &Path) -> io::Result<UnixListener> {
    // A daemon that was killed has left its socket behind.
    let is_socket = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path).is_err_and(|it| it.kind() == ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // Linux gives the file the mode of the socket, so there is no moment at which others can connect.
    rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    socket.bind(&SockAddr::unix(path)?)?;
    socket.listen(BACKLOG)?;
    Ok(std::os::fd::OwnedFd::from(socket).into())
}
