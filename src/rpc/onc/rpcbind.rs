//! Our entry in this machine's rpcbind (RFC 1833), by which clients find the port.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use onc_rpc::auth::AuthFlavor;
use onc_rpc::{AcceptedStatus, CallBody, MessageType, ReplyBody, RpcMessage};

use super::{PROGRAM, VERSION, record, xdr};
use crate::rpc::connection::invalid;

/// Here rpcbind learns from the kernel who calls, so any user may register.
const SOCKET: &str = "/run/rpcbind.sock";
const TIMEOUT: Duration = Duration::from_secs(5);

const RPCBIND: u32 = 100_000;
const RPCBIND_VERSION: u32 = 3;
const SET: u32 = 1;
const UNSET: u32 = 2;
const DUMP: u32 = 4;

/// Where our program is said to be. With both empty, it stands for every entry.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Entry {
    transport: String,
    address: String,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum RpcbindError {
    #[error("--rpcbind cannot reach {SOCKET}: {0}; start rpcbind, or leave it out")]
    Unreachable(io::Error),
    #[error("--rpcbind cannot register")]
    Call(#[from] io::Error),
    #[error(
        "--rpcbind was refused, as when another user has registered the program; \
         root removes that with: rpcinfo -d {PROGRAM} {VERSION}"
    )]
    Refused,
}

/// Dropping it withdraws the entries, unless a later daemon has replaced them.
pub(crate) struct Registration(Vec<Entry>);

impl Registration {
    pub fn new(address: SocketAddr) -> Result<Self, RpcbindError> {
        let rpcbind = Rpcbind::connect().map_err(RpcbindError::Unreachable)?;
        let only_ipv6 = std::fs::read_to_string("/proc/sys/net/ipv6/bindv6only");
        let registration = Self(entries(address, only_ipv6.is_ok_and(|it| it.trim() == "1")));
        // A daemon that was killed has left its entries.
        rpcbind.change(UNSET, &Entry::default())?;
        for entry in &registration.0 {
            if !rpcbind.change(SET, entry)? {
                return Err(RpcbindError::Refused);
            }
        }
        Ok(registration)
    }

    fn withdraw(&self) -> io::Result<()> {
        let rpcbind = Rpcbind::connect()?;
        let list = rpcbind.call(DUMP, &[])?;
        let listed = our_entries(&list).ok_or_else(|| invalid("its list is malformed"))?;
        for entry in listed.iter().filter(|entry| self.0.contains(entry)) {
            rpcbind.change(UNSET, entry)?;
        }
        Ok(())
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        if let Err(error) = self.withdraw() {
            tracing::warn!("cannot unregister from rpcbind: {error}");
        }
    }
}

fn entries(address: SocketAddr, only_ipv6: bool) -> Vec<Entry> {
    let [high, low] = address.port().to_be_bytes();
    let entry = |ip: IpAddr| Entry {
        transport: if ip.is_ipv4() { "tcp" } else { "tcp6" }.to_owned(),
        address: format!("{ip}.{high}.{low}"),
    };
    let ip = address.ip().to_canonical();
    let takes_both = ip.is_ipv6() && ip.is_unspecified() && !only_ipv6;
    [ip].into_iter().chain(takes_both.then_some(Ipv4Addr::UNSPECIFIED.into())).map(entry).collect()
}

struct Rpcbind(UnixStream);

impl Rpcbind {
    fn connect() -> io::Result<Self> {
        let stream = UnixStream::connect(SOCKET)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self(stream))
    }

    /// Whether rpcbind agreed.
    fn change(&self, procedure: u32, entry: &Entry) -> io::Result<bool> {
        let mut arguments = Vec::new();
        xdr::put_number(&mut arguments, PROGRAM);
        xdr::put_number(&mut arguments, VERSION);
        let owner = nix::unistd::geteuid().to_string();
        for text in [&entry.transport, &entry.address, &owner] {
            xdr::put_bytes(&mut arguments, text.as_bytes());
        }
        Ok(xdr::take_number(&mut &self.call(procedure, &arguments)?[..]) == Some(1))
    }

    fn call(&self, procedure: u32, arguments: &[u8]) -> io::Result<Vec<u8>> {
        let nobody = || AuthFlavor::<&[u8]>::AuthNone(None);
        let call =
            CallBody::new(RPCBIND, RPCBIND_VERSION, procedure, nobody(), nobody(), arguments);
        (&self.0).write_all(&RpcMessage::new(procedure, MessageType::Call(call)).serialise()?)?;
        let record = record::read(&self.0)?;
        if let Some(ReplyBody::Accepted(reply)) =
            RpcMessage::try_from(&record[..]).map_err(invalid)?.reply_body()
            && let AcceptedStatus::Success(result) = reply.status()
        {
            return Ok(result.to_vec());
        }
        Err(invalid("rpcbind rejected the call"))
    }
}

pub(crate) fn our_entries(mut list: &[u8]) -> Option<Vec<Entry>> {
    let mut entries = Vec::new();
    while xdr::take_number(&mut list)? != 0 {
        let program = (xdr::take_number(&mut list)?, xdr::take_number(&mut list)?);
        let mut text = || Some(String::from_utf8_lossy(xdr::take_bytes(&mut list)?).into_owned());
        let (transport, address, _owner) = (text()?, text()?, text()?);
        entries.extend((program == (PROGRAM, VERSION)).then_some(Entry { transport, address }));
    }
    Some(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_family_that_the_socket_takes_has_an_entry() {
        for (address, only_ipv6, expected) in [
            ("127.0.0.1:258", false, "tcp 127.0.0.1.1.2"),
            ("[::ffff:127.0.0.1]:258", false, "tcp 127.0.0.1.1.2"),
            ("[::1]:258", false, "tcp6 ::1.1.2"),
            ("[::]:258", true, "tcp6 ::.1.2"),
            ("[::]:258", false, "tcp6 ::.1.2, tcp 0.0.0.0.1.2"),
        ] {
            let entries = entries(address.parse().unwrap(), only_ipv6);
            let shown = entries.iter().map(|it| format!("{} {}", it.transport, it.address));
            assert_eq!(shown.collect::<Vec<_>>().join(", "), expected);
        }
    }
}
