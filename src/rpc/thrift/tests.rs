use std::io::ErrorKind;

use proptest::prelude::*;
use proptest::sample::Index;

use super::call::{Action, Call, Envelope, MAX_DEPTH, MAX_ITEMS};
use super::read_call;
use crate::rpc::connection::MAX_CALL;
use crate::rpc::testing::{Trickle, mutated};

const BYTE: u8 = 3;
const STRING: u8 = 11;
const STRUCT: u8 = 12;
const MAP: u8 = 13;
const LIST: u8 = 15;

/// A type, and a value of it as it is sent.
type Value = (u8, Vec<u8>);

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn field(id: i16, (kind, bytes): &Value) -> Vec<u8> {
    [&[*kind][..], &id.to_be_bytes(), bytes].concat()
}

fn list((kind, bytes): &Value, count: usize) -> Value {
    (LIST, [&[*kind][..], &(count as u32).to_be_bytes(), &bytes.repeat(count)].concat())
}

fn encode(envelope: &Envelope, fields: &[u8]) -> Vec<u8> {
    let method = sized(envelope.method.as_bytes());
    let header = match envelope.is_strict {
        true => [vec![0x80, 1, 0, 1], method],
        false => [method, vec![1]],
    };
    let message = [&header.concat()[..], &envelope.sequence.to_be_bytes(), fields, &[0]].concat();
    if envelope.is_framed { sized(&message) } else { message }
}

fn values() -> impl Strategy<Value = Value> {
    let numbers = prop::sample::select(&[(2, 1), (BYTE, 1), (4, 8), (6, 2), (8, 4), (10, 8)][..]);
    let simple = prop_oneof![
        (numbers, any::<u8>()).prop_map(|((kind, size), byte)| (kind, vec![byte; size])),
        any::<Vec<u8>>().prop_map(|bytes| (STRING, sized(&bytes))),
    ];
    simple.prop_recursive(3, 8, 2, |inner| {
        prop_oneof![
            (inner.clone(), 0..3usize).prop_map(|(item, count)| list(&item, count)),
            inner.clone().prop_map(|value| (STRUCT, [field(1, &value), vec![0]].concat())),
            (inner.clone(), inner).prop_map(|(key, value)| {
                (MAP, [vec![key.0, value.0, 0, 0, 0, 1], key.1, value.1].concat())
            }),
        ]
    })
}

/// A call of `get` in any style, with unknown fields around its URL, and its bytes.
fn calls() -> impl Strategy<Value = (Call, Vec<u8>)> {
    let unknown = || prop::option::of((2..i16::MAX, values()).prop_map(|(id, it)| field(id, &it)));
    (any::<(bool, bool, i32)>(), unknown(), any::<Option<Vec<u8>>>(), unknown()).prop_map(
        |((is_framed, is_strict, sequence), before, url, after)| {
            let envelope = Envelope { is_framed, is_strict, method: "get".into(), sequence };
            let known = url.as_ref().map(|url| field(1, &(STRING, sized(url))));
            let fields = [before, known, after].map(Option::unwrap_or_default).concat();
            let bytes = encode(&envelope, &fields);
            (Call { envelope, action: Action::Get { url } }, bytes)
        },
    )
}

#[test]
fn a_field_may_reach_each_limit_but_not_pass_it() {
    let envelope =
        Envelope { is_framed: false, is_strict: true, method: "get".into(), sequence: 0 };
    let is_taken = |value: &Value| {
        let call = read_call(&encode(&envelope, &field(2, value))[..]).unwrap();
        assert!(matches!(call.action, Action::Get { url: None } | Action::Abort { .. }));
        call.action == Action::Get { url: None }
    };
    let byte = (BYTE, vec![0]);
    assert!(is_taken(&list(&byte, MAX_ITEMS)) && !is_taken(&list(&byte, MAX_ITEMS + 1)));
    let deepest = (1..MAX_DEPTH).fold(byte, |inner, _| list(&inner, 1));
    assert!(is_taken(&deepest) && !is_taken(&list(&deepest, 1)));
    let room = MAX_CALL - encode(&envelope, &field(2, &(STRING, sized(&[])))).len();
    assert!(is_taken(&(STRING, sized(&vec![0; room]))));
    assert!(!is_taken(&(STRING, sized(&vec![0; room + 1]))));
}

#[test]
fn a_claim_past_the_limit_is_refused_with_no_more_read() {
    let (frame, old_name) = (b"\x00\x01\x00\x01\x80", b"\x7f\xff\xff\xffg");
    for start in [&frame[..], old_name, b"\x80\x01\x00\x01\x7f\xff\xff\xff"] {
        assert_eq!(read_call(start).unwrap_err().kind(), ErrorKind::InvalidData, "{start:?}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(4096))]

    #[test]
    fn a_call_is_the_same_however_it_is_split((call, bytes) in calls(), step in 1..40usize) {
        let bytes = [&bytes[..], b"next"].concat();
        let mut input = Trickle(&bytes, step);
        prop_assert_eq!(read_call(&mut input)?, call);
        prop_assert_eq!(input.0, b"next");
    }

    #[test]
    fn part_of_a_call_fetches_nothing((_, bytes) in calls(), end in any::<Index>()) {
        let cut_off = read_call(&bytes[..end.index(bytes.len())]);
        prop_assert_eq!(cut_off.unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }

    #[test]
    fn any_bytes_give_an_error_or_a_url_that_is_among_them(
        bytes in prop_oneof![any::<Vec<u8>>(), mutated(calls().prop_map(|call| call.1))],
    ) {
        match read_call(&bytes[..]) {
            Ok(Call { action: Action::Get { url: Some(url) }, .. }) => {
                prop_assert!(url.is_empty() || bytes.windows(url.len()).any(|it| it == url));
            }
            Ok(_) => {}
            Err(error) => prop_assert!(
                matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof)
            ),
        }
    }
}
