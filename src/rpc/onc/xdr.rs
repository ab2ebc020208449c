//! XDR (RFC 4506), as far as it is needed. Each `take` moves its input past what it gives.

pub(super) fn padding(length: usize) -> &'static [u8] {
    &[0; 3][..length.wrapping_neg() % 4]
}

pub(super) fn put_number(output: &mut Vec<u8>, number: u32) {
    output.extend(number.to_be_bytes());
}

pub(super) fn put_bytes(output: &mut Vec<u8>, bytes: &[u8]) {
    put_number(output, bytes.len() as u32);
    output.extend_from_slice(bytes);
    output.extend_from_slice(padding(bytes.len()));
}

pub(super) fn take_number(input: &mut &[u8]) -> Option<u32> {
    input.split_off(..4)?.try_into().ok().map(u32::from_be_bytes)
}

pub(super) fn take_bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = take_number(input)? as usize;
    let bytes = input.split_off(..length)?;
    input.split_off(..padding(length).len()).map(|_| bytes)
}
