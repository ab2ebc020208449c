//! Thrift's binary protocol, for the service of `webcache.thrift`.

mod call;
mod reply;
#[cfg(test)]
mod tests;

use std::io;

use ::thrift::ApplicationErrorKind;

pub(crate) use call::read_call;

use super::connection::{Connection, invalid};
use super::page::{Page, Pages};
use call::{Action, Call};

pub(super) fn exchange(connection: &mut Connection, pages: &Pages) -> io::Result<()> {
    let Call { envelope, action } = connection.receive(|input| read_call(input))?;
    let refuse = |kind, cause: &str| connection.send(&reply::exception(&envelope, kind, cause)?);
    let page = match action {
        Action::Get { url: Some(url) } => pages.get(&url, connection),
        Action::Get { url: None } => Page::failed("the call has no url"),
        Action::Ignore => return Ok(()),
        Action::Refuse(kind, cause) => return refuse(kind, cause),
        Action::Abort { cause } => {
            refuse(ApplicationErrorKind::ProtocolError, &cause)?;
            return Err(invalid(cause));
        }
    };
    connection.send_around(&reply::before_body(&envelope, &page)?, page.body, reply::AFTER_BODY)
}
