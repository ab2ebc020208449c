//! Fuzzing of ONC RPC and Thrift calls, and of rpcbind's list.

use std::fmt::Debug;
use std::io::{self, ErrorKind, Read};

use super::{onc, thrift};
use crate::fuzz::{Bytewise, Target};

pub(crate) const CALLS: Target = Target {
    name: "rpc",
    seeds: &[
        // HTTPGET with no credentials, then NULL with Unix credentials in two fragments.
        b"\x80\0\0\x30\0\0\0\x07\0\0\0\0\0\0\0\x02 WCF\0\0\0\x01\0\0\0\x01\
          \0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x03h/a\0",
        b"\0\0\0\x04\0\0\0\x07\x80\0\0\x40\0\0\0\0\0\0\0\x02 WCF\0\0\0\x01\0\0\0\0\
          \0\0\0\x01\0\0\0\x1c\0\0\0\0\0\0\0\x01h\0\0\0\0\0\0\x05\0\0\0\x05\0\0\0\x01\0\0\0\x09\
          \0\0\0\0\0\0\0\0",
        // rpcbind's list.
        b"\0\0\0\x01 WCF\0\0\0\x01\0\0\0\x03tcp\0\0\0\0\x07::1.1.2\0\0\0\0\x010\0\0\0\0\0\0\0",
        // Thrift: strict, old and framed, and with a map, a list and a struct to skip.
        b"\x80\x01\0\x01\0\0\0\x03get\0\0\0\x07\x0b\0\x01\0\0\0\x03h/a\0",
        b"\0\0\0\x17\0\0\0\x03get\x01\0\0\0\x07\x0b\0\x01\0\0\0\x03h/a\0",
        b"\x80\x01\0\x04\0\0\0\x03put\0\0\0\x07\x0d\0\x02\x03\x0f\0\0\0\x01k\
          \x0c\0\0\0\x01\x08\0\x01\0\0\0\x09\0\0",
    ],
    check: |input| {
        check_reader(input, |input| onc::read_call(input));
        check_reader(input, |input| thrift::read_call(input));
        // An entry is at least six numbers.
        assert!(onc::our_entries(input).is_none_or(|all| all.len() * 24 < input.len()));
    },
};

/// A call is the same however its bytes arrive, and takes nothing of the next one.
fn check_reader<Call: Debug + PartialEq>(
    input: &[u8],
    read: impl Fn(&mut dyn Read) -> io::Result<Call>,
) {
    let (mut whole, mut bytewise) = (input, Bytewise(input));
    let call = read(&mut whole).map_err(|error| error.kind());
    assert_eq!(call, read(&mut bytewise).map_err(|error| error.kind()));
    match call {
        Ok(_) => assert_eq!(whole, bytewise.0),
        Err(kind) => assert!(matches!(kind, ErrorKind::InvalidData | ErrorKind::UnexpectedEof)),
    }
}
