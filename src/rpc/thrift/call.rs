//! Decoding a call, in whichever of the four styles it comes.

use std::io::{self, ErrorKind, Read};

use ::thrift::protocol::{TBinaryInputProtocol, TInputProtocol, TMessageType, TType};
use ::thrift::{ApplicationErrorKind, Error, TConfiguration, TransportErrorKind};

use crate::rpc::connection::{MAX_CALL, invalid};

/// The limits of an unknown field, which is skipped.
pub(super) const MAX_DEPTH: i8 = 16;
pub(super) const MAX_ITEMS: usize = 4096;

const METHOD: &str = "get";
const URL_FIELD: i16 = 1;

/// Set in the first byte of a strict header, and in that of no length.
const STRICT: u8 = 0x80;

#[derive(Debug, PartialEq)]
pub(crate) struct Call {
    pub(super) envelope: Envelope,
    pub(super) action: Action,
}

/// What a reply repeats of its call.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Envelope {
    pub is_framed: bool,
    /// Whether the header starts with a version. The old one starts with the method.
    pub is_strict: bool,
    pub method: String,
    pub sequence: i32,
}

#[derive(Debug, PartialEq)]
pub(super) enum Action {
    Get {
        url: Option<Vec<u8>>,
    },
    /// A one-way call, whose client reads no reply.
    Ignore,
    Refuse(ApplicationErrorKind, &'static str),
    /// The arguments are unreadable, so there is no telling where the next call starts.
    Abort {
        cause: String,
    },
}

/// Reads one call and no more. An error is one that comes before there is anything to reply to.
pub(crate) fn read_call(mut input: impl Read) -> io::Result<Call> {
    // Every header is longer than this. After a length, a name starts with a letter, and a frame
    // with a version or with the top byte of another length.
    let mut start = [0; 5];
    input.read_exact(&mut start)?;
    let is_framed = start[0] < STRICT && !(1..STRICT).contains(&start[4]);
    let (start, limit) = match start {
        [length @ .., _] if is_framed => (&start[4..], u32::from_be_bytes(length) as usize),
        _ => (&start[..], MAX_CALL),
    };
    if limit > MAX_CALL {
        return Err(invalid(format!("a frame is longer than {MAX_CALL} bytes")));
    }
    let is_strict = start[0] >= STRICT;
    let mut message = start.chain(input).take(limit as u64);
    let mut protocol = TBinaryInputProtocol::with_config(&mut message, false, limits()?);

    let header = protocol.read_message_begin().map_err(to_io)?;
    let url = read_arguments(&mut protocol).map_err(to_io);
    let abort = |cause: &str| Action::Abort { cause: cause.to_owned() };
    let action = match (url, header.message_type) {
        (Err(error), _) if error.kind() == ErrorKind::InvalidData => abort(&error.to_string()),
        (Err(error), _) if message.limit() > 0 => return Err(error),
        (Err(_), _) => abort(&format!("a call is longer than {limit} bytes")),
        _ if is_framed && message.limit() > 0 => abort("a frame is longer than its call"),
        (_, TMessageType::OneWay) => Action::Ignore,
        (Ok(url), TMessageType::Call) if header.name == METHOD => Action::Get { url },
        (_, TMessageType::Call) => {
            Action::Refuse(ApplicationErrorKind::UnknownMethod, "the only method is get")
        }
        _ => Action::Refuse(ApplicationErrorKind::InvalidMessageType, "this is not a call"),
    };
    let (method, sequence) = (header.name, header.sequence_number);
    Ok(Call { envelope: Envelope { is_framed, is_strict, method, sequence }, action })
}

fn limits() -> io::Result<TConfiguration> {
    TConfiguration::builder()
        .max_message_size(Some(MAX_CALL))
        .max_frame_size(Some(MAX_CALL))
        .max_string_size(Some(MAX_CALL))
        .max_container_size(Some(MAX_ITEMS))
        .build()
        .map_err(to_io)
}

/// The URL is taken as bytes, so that one which is not UTF-8 fails only its own call.
fn read_arguments(protocol: &mut impl TInputProtocol) -> ::thrift::Result<Option<Vec<u8>>> {
    let mut url = None;
    loop {
        let field = protocol.read_field_begin()?;
        match (field.field_type, field.id) {
            (TType::Stop, _) => return Ok(url),
            (TType::String, Some(URL_FIELD)) => url = Some(protocol.read_bytes()?),
            (unknown, _) => protocol.skip_till_depth(unknown, MAX_DEPTH)?,
        }
    }
}

/// The library's own `Display` gives only the kind.
pub(super) fn to_io(error: Error) -> io::Error {
    match error {
        Error::Transport(error) if error.kind == TransportErrorKind::EndOfFile => {
            io::ErrorKind::UnexpectedEof.into()
        }
        Error::Transport(error) => io::Error::other(error.message),
        Error::Protocol(error) => invalid(error.message),
        other => invalid(other),
    }
}
