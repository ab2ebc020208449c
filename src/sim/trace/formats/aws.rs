//! The access logs of Amazon's load balancers and of S3.

use super::super::entry::Entry;
use super::super::time;
use super::words::{self, Words, decimal, given, integer, quoted};

/// `type time balancer client target 3×seconds status target-status received sent "request"`. The
/// classic load balancer writes no type.
pub(super) fn load_balancer(line: &[u8]) -> Option<Entry<'_>> {
    let mut words = Words(line);
    let (format, time) = match words.next()? {
        b"http" | b"https" | b"h2" | b"grpcs" | b"ws" | b"wss" => ("AWS ALB", words.next()?),
        time => ("AWS ELB", time),
    };
    let time = Some(time).filter(|time| time.ends_with(b"Z")).and_then(time::parse)?;
    let [_, client, _, receiving, waiting, sending, status, _, received, sent, request] =
        words.array()?;
    integer(received).filter(|_| client.contains(&b':'))?;
    let seconds: Option<f64> = [receiving, waiting, sending].into_iter().map(decimal).sum();
    let entry = Entry {
        status: Some(given(status).map_or(Some(0), words::status)?),
        size: Some(integer(sent)?),
        time: Some(time),
        ..Entry::of_request_line(format, quoted(request)?)
    };
    Some(entry.took(seconds.map(|seconds| 1e3 * seconds)))
}

/// The operation and the key, from `client requester id operation key`.
pub(super) fn s3_operation(between: &[u8]) -> Option<[&[u8]; 2]> {
    let [_, _, _, operation, key] = Words(between).array()?;
    let is_operation = operation.contains(&b'.') && operation[0].is_ascii_uppercase();
    is_operation.then_some([operation, key])
}

/// Before the time stand `owner bucket`, and after the status `error sent size total-time
/// turn-around "referrer" "agent" version`. The bucket and the key name the object, because the
/// query of a signed URL differs each time.
pub(super) fn s3<'a>(
    entry: Entry<'a>,
    before: &'a [u8],
    [operation, key]: [&'a [u8]; 2],
    after: &'a [u8],
) -> Option<Entry<'a>> {
    let [_, sent, size, total_time, _, _, _, version] = Words(after).array()?;
    let target = match given(version) {
        Some(version) => [key, b"?versionId=", version].concat().into(),
        None => key.into(),
    };
    let is_download = operation.ends_with(b".GET.OBJECT");
    let entry = Entry {
        format: "Amazon S3",
        host: Some(Words(before).last()?.into()),
        target,
        size: integer(size).filter(|_| entry.status == Some(200)).or(integer(sent)),
        defect: (!is_download)
            .then_some("it asks for a listing or a setting, and not for an object"),
        ..entry
    };
    Some(entry.took(decimal(total_time)))
}
