use std::io::ErrorKind;

use onc_rpc::auth::AuthUnixParams;
use proptest::prelude::*;
use proptest::sample::Index;

use super::record::{LAST, MARK, MAX_FRAGMENTS};
use super::*;
use crate::rpc::connection::MAX_CALL;
use crate::rpc::testing::{Trickle, mutated};

fn fragments(pieces: &[&[u8]]) -> Vec<u8> {
    let mut record = Vec::new();
    for (position, piece) in pieces.iter().enumerate() {
        let last = if position + 1 == pieces.len() { LAST } else { 0 };
        xdr::put_number(&mut record, last | piece.len() as u32);
        record.extend_from_slice(piece);
    }
    record
}

/// A call's `xid` and URL, and its message without a mark.
fn calls() -> impl Strategy<Value = (u32, Vec<u8>, Vec<u8>)> {
    let system = ("[a-z]{0,64}", prop::collection::vec(any::<u32>(), 0..=16));
    (any::<u32>(), any::<Vec<u8>>(), prop::option::of(system)).prop_map(|(xid, url, system)| {
        let nobody = AuthFlavor::AuthNone(None);
        let credentials = system.map_or(nobody.clone(), |(host, groups)| {
            AuthFlavor::AuthUnix(AuthUnixParams::new(1, host.into_bytes(), 2, 3, groups))
        });
        let mut arguments = Vec::new();
        xdr::put_bytes(&mut arguments, &url);
        let call = CallBody::new(PROGRAM, VERSION, HTTPGET, credentials, nobody, arguments);
        let record = RpcMessage::new(xid, MessageType::Call(call)).serialise().unwrap();
        (xid, url, record[MARK..].to_vec())
    })
}

#[test]
fn a_record_may_reach_each_limit_but_not_pass_it() {
    let outcome = |pieces: &[&[u8]]| record::read(&fragments(pieces)[..]).map_err(|it| it.kind());
    let most = vec![0; MAX_CALL];
    assert_eq!(outcome(&[&most]).unwrap().len(), MARK + MAX_CALL);
    assert_eq!(outcome(&[&most, &[0]]), Err(ErrorKind::InvalidData));
    assert_eq!(outcome(&[&[][..]; MAX_FRAGMENTS]).unwrap().len(), MARK);
    assert_eq!(outcome(&[&[][..]; MAX_FRAGMENTS + 1]), Err(ErrorKind::InvalidData));
    // The claim alone is enough.
    assert_eq!(read_call(&[0xff; 4][..]).unwrap_err().kind(), ErrorKind::InvalidData);
}

proptest! {
    #![proptest_config(crate::seeded(4096))]

    #[test]
    fn a_call_is_the_same_however_it_is_split(
        (xid, url, message) in calls(),
        cuts in prop::collection::vec(any::<Index>(), 0..12),
        step in 1..40usize,
    ) {
        let mut rest = &message[..];
        let mut cut = |at: &Index| rest.split_off(..at.index(rest.len() + 1)).unwrap();
        let mut pieces: Vec<&[u8]> = cuts.iter().map(&mut cut).collect();
        pieces.push(rest);
        let bytes = [&fragments(&pieces)[..], b"next"].concat();
        let mut input = Trickle(&bytes, step);
        prop_assert_eq!(read_call(&mut input)?, Call { xid, action: Action::Get { url } });
        prop_assert_eq!(input.0, b"next");
    }

    #[test]
    fn part_of_a_call_fetches_nothing((_, _, message) in calls(), end in any::<Index>()) {
        let record = fragments(&[&message]);
        let cut_off = read_call(&record[..end.index(record.len())]);
        prop_assert_eq!(cut_off.unwrap_err().kind(), ErrorKind::UnexpectedEof);
        let short = read_call(&fragments(&[&message[..end.index(message.len())]])[..]);
        let fetches = matches!(short, Ok(Call { action: Action::Get { .. }, .. }));
        prop_assert!(!fetches);
    }

    #[test]
    fn any_record_that_starts_as_a_call_gets_a_reply(
        message in prop_oneof![any::<Vec<u8>>(), mutated(calls().prop_map(|call| call.2))],
    ) {
        let xid = read_call(&fragments(&[&message])[..]).ok().map(|call| call.xid.to_be_bytes());
        let is_call = message.get(4..8) == Some(&[0; 4]);
        prop_assert_eq!(xid, message.first_chunk().copied().filter(|_| is_call));
    }

    #[test]
    fn any_bytes_give_an_error_or_a_url_no_longer_than_they_are(
        bytes in prop_oneof![any::<Vec<u8>>(), mutated(calls().prop_map(|it| fragments(&[&it.2])))],
    ) {
        match read_call(&bytes[..]) {
            Ok(Call { action: Action::Get { url }, .. }) => prop_assert!(url.len() < bytes.len()),
            Ok(_) => {}
            Err(error) => prop_assert!(
                matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof)
            ),
        }
    }
}
