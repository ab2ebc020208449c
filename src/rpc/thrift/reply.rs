//! Encoding a reply, in the style of its call.

use std::io;

use ::thrift::protocol::{
    TBinaryOutputProtocol, TFieldIdentifier, TMessageIdentifier, TMessageType, TOutputProtocol,
    TType,
};
use ::thrift::{ApplicationError, ApplicationErrorKind, Error};

use super::call::{Envelope, to_io};
use crate::rpc::page::Page;

/// The ends of the page, and of the result that holds it.
pub(super) const AFTER_BODY: &[u8] = &[0, 0];

/// All up to the body's bytes, which are sent from where they lie.
pub(super) fn before_body(envelope: &Envelope, page: &Page) -> io::Result<Vec<u8>> {
    message(envelope, TMessageType::Reply, page.body.size + AFTER_BODY.len(), |output| {
        output.write_field_begin(&TFieldIdentifier::new("success", TType::Struct, 0))?;
        output.write_field_begin(&TFieldIdentifier::new("status", TType::I32, 1))?;
        output.write_i32(page.status.into())?;
        output.write_field_begin(&TFieldIdentifier::new("error", TType::String, 2))?;
        output.write_string(&page.error)?;
        output.write_field_begin(&TFieldIdentifier::new("body", TType::String, 3))?;
        output.write_i32(page.body.size as i32)
    })
}

pub(super) fn exception(
    envelope: &Envelope,
    kind: ApplicationErrorKind,
    cause: &str,
) -> io::Result<Vec<u8>> {
    message(envelope, TMessageType::Exception, 0, |output| {
        Error::write_application_error_to_out_protocol(&ApplicationError::new(kind, cause), output)
    })
}

/// The start of a message that goes on for `more` bytes after what `write` gives.
fn message(
    envelope: &Envelope,
    kind: TMessageType,
    more: usize,
    write: impl FnOnce(&mut dyn TOutputProtocol) -> ::thrift::Result<()>,
) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut output = TBinaryOutputProtocol::new(&mut bytes, envelope.is_strict);
    let header = TMessageIdentifier::new(&envelope.method, kind, envelope.sequence);
    output.write_message_begin(&header).and_then(|()| write(&mut output)).map_err(to_io)?;
    if envelope.is_framed {
        bytes.splice(..0, ((bytes.len() + more) as u32).to_be_bytes());
    }
    Ok(bytes)
}
