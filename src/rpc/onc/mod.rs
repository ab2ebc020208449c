//! ONC RPC (RFC 5531) over TCP, for the program of `webcache.x`.

mod record;
mod rpcbind;
#[cfg(test)]
mod tests;
mod xdr;

use std::io::{self, Read};

use onc_rpc::auth::AuthFlavor;
use onc_rpc::{
    AcceptedReply, AcceptedStatus, AuthError, CallBody, MessageType, RejectedReply, ReplyBody,
    RpcMessage,
};

pub(crate) use rpcbind::Registration;
#[cfg(any(test, fuzzing))]
pub(super) use rpcbind::our_entries;

use super::connection::{Connection, invalid};
use super::page::{Page, Pages};

const RPC_VERSION: u32 = 2;
const CALL: u32 = 0;

const PROGRAM: u32 = 0x2057_4346;
const VERSION: u32 = 1;
const NULL: u32 = 0;
const HTTPGET: u32 = 1;

#[derive(Debug, PartialEq)]
pub(crate) struct Call {
    xid: u32,
    action: Action,
}

#[derive(Debug, PartialEq)]
enum Action {
    Get { url: Vec<u8> },
    Answer(AcceptedStatus<Vec<u8>>),
    Deny(RejectedReply),
}

pub(super) fn exchange(connection: &mut Connection, pages: &Pages) -> io::Result<()> {
    let Call { xid, action } = connection.receive(|input| read_call(input))?;
    match action {
        Action::Get { url } => send_page(connection, xid, pages.get(&url, connection)),
        Action::Answer(status) => connection.send(&reply(xid, accepted(status))?),
        Action::Deny(reason) => connection.send(&reply(xid, ReplyBody::Denied(reason))?),
    }
}

/// Reads one record and no more. An error is one for which the protocol has no reply.
pub(crate) fn read_call(input: impl Read) -> io::Result<Call> {
    let record = record::read(input)?;
    let mut start = &record[record::MARK..];
    let (Some(xid), Some(CALL)) = (xdr::take_number(&mut start), xdr::take_number(&mut start))
    else {
        return Err(invalid("a record is not an ONC RPC call"));
    };
    let action = match CallBody::try_from(start) {
        Ok(call) => action_for(&call),
        Err(onc_rpc::Error::InvalidRpcVersion(_)) => {
            Action::Deny(RejectedReply::RpcVersionMismatch { low: RPC_VERSION, high: RPC_VERSION })
        }
        Err(onc_rpc::Error::InvalidAuthData | onc_rpc::Error::InvalidLength) => {
            Action::Deny(RejectedReply::AuthError(AuthError::BadCredentials))
        }
        Err(_) => Action::Answer(AcceptedStatus::GarbageArgs),
    };
    Ok(Call { xid, action })
}

fn action_for(call: &CallBody<&[u8], &[u8]>) -> Action {
    // Who a client says it is decides nothing, but one that expects us to prove anything must know.
    if !matches!(call.auth_credentials(), AuthFlavor::AuthNone(_) | AuthFlavor::AuthUnix(_)) {
        return Action::Deny(RejectedReply::AuthError(AuthError::RejectedCredentials));
    }
    let mut arguments = *call.payload();
    Action::Answer(match (call.program(), call.program_version(), call.procedure()) {
        (PROGRAM, VERSION, NULL) => AcceptedStatus::Success(Vec::new()),
        (PROGRAM, VERSION, HTTPGET) => match xdr::take_bytes(&mut arguments) {
            Some(url) if arguments.is_empty() => return Action::Get { url: url.to_vec() },
            _ => AcceptedStatus::GarbageArgs,
        },
        (PROGRAM, VERSION, _) => AcceptedStatus::ProcedureUnavailable,
        (PROGRAM, ..) => AcceptedStatus::ProgramMismatch { low: VERSION, high: VERSION },
        _ => AcceptedStatus::ProgramUnavailable,
    })
}

fn send_page(connection: &Connection, xid: u32, page: Page) -> io::Result<()> {
    let mut fields = Vec::new();
    xdr::put_number(&mut fields, page.status.into());
    xdr::put_bytes(&mut fields, page.error.as_bytes());
    xdr::put_number(&mut fields, page.body.size as u32);
    let mut start = reply(xid, accepted(AcceptedStatus::Success(fields)))?;
    let padding = xdr::padding(page.body.size);
    record::set_mark(&mut start, page.body.size + padding.len());
    connection.send_around(&start, page.body, padding)
}

fn accepted(status: AcceptedStatus<Vec<u8>>) -> ReplyBody<Vec<u8>, Vec<u8>> {
    ReplyBody::Accepted(AcceptedReply::new(AuthFlavor::AuthNone(None), status))
}

fn reply(xid: u32, body: ReplyBody<Vec<u8>, Vec<u8>>) -> io::Result<Vec<u8>> {
    RpcMessage::new(xid, MessageType::Reply(body)).serialise()
}
