//! The names that servers, collectors and people give to the fields of a request. One table serves
//! JSON, CSV, W3C logs and `name=value` pairs.

use std::sync::LazyLock;

use hashbrown::HashMap;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Role {
    /// A key that need not be a URL.
    Key,
    /// A URL, a path, or a whole request line.
    Target,
    /// A key in a table that has no other.
    Id,
    Query,
    Scheme,
    Host,
    Client,
    Method,
    Status,
    Size,
    Timestamp,
    Date,
    /// `time` is a timestamp, a time of day, or in HAR a duration.
    Time,
    Elapsed,
    FirstByte,
    CacheResult,
    Outcome,
    /// A line of another log.
    Message,
}

pub(super) const ROLES: usize = Role::Message as usize + 1;

/// Where a record has several names of one role, the earliest here counts. Letter case and
/// punctuation do not, so `request.uri` also stands for `requestUri` and for nested objects.
const NAMES: [(Role, &str); ROLES] = [
    (Role::Key, "key cache_key"),
    (
        Role::Target,
        "url request.url httpRequest.requestUrl url.full url.original http.url http.target \
         originalRequestUriWithArgs request_uri ClientRequestURI cs-uri req.url req.uri \
         http.request.url http.request.uri request request_line http_request uri RequestPath \
         ClientRequestPath cs-uri-stem url.path http.path uri_path req.path path \
         x-envoy-origin-path x-envoy-original-path protoPayload.resource",
    ),
    (Role::Id, "object obj_id object_id object_key object_name lbn file filename id"),
    (Role::Query, "cs-uri-query url.query requestQuery query_string uri_query args query"),
    (Role::Scheme, "scheme RequestScheme url.scheme http.scheme ClientRequestScheme cs-protocol"),
    (
        Role::Host,
        "x-host-header http_host RequestAddr request.host ClientRequestHost cs-host originalHost \
         url.domain authority vhost virtual_host request.headers.host req.headers.host \
         req.host server.address destination.domain net.host.name protoPayload.host host \
         server_name domain s-sitename",
    ),
    (
        Role::Client,
        "remote_addr remote_ip remote client client_ip client_addr client.address c-ip ip \
         source.ip fwd",
    ),
    (
        Role::Method,
        "method request.method httpRequest.requestMethod http.request.method http.method \
         ClientRequestMethod cs-method req.method protoPayload.method verb operationName",
    ),
    (
        Role::Status,
        "DownstreamStatus EdgeResponseStatus httpRequest.status http.response.status_code \
         http.status_code response.status response.status_code res.statusCode sc-status \
         elb_status_code protoPayload.status status_code http_status response_code status code \
         response",
    ),
    (
        Role::Size,
        "size size_bytes obj_size object_size response.content.size sc-content-len \
         sent_http_content_length body_bytes_sent body_bytes response_body_size \
         response_body_bytes resp_body_size http.response.body.bytes http.response.body.size \
         http.response_content_length DownstreamContentSize EdgeResponseBodyBytes \
         httpRequest.responseSize response_size response_length response_bytes res.contentLength \
         res.headers.content-length EdgeResponseBytes http.response.bytes http.response.size \
         sc-bytes bytes_sent sent_bytes bytes_out network.bytes_written \
         protoPayload.responseSize bytes file_size",
    ),
    (
        Role::Timestamp,
        "startedDateTime StartUTC EdgeStartTimestamp start_time time_iso8601 time_local \
         timestamp(ms) timestamp ts msec time_micros timeUnixNano datetime TimeGenerated \
         observedTimeUnixNano clock_time __REALTIME_TIMESTAMP",
    ),
    (Role::Date, "date"),
    (Role::Time, "time"),
    (
        Role::Elapsed,
        "elapsed_ms duration_ms request_time_ms response_time_ms latency_ms time_taken_micros \
         http.request_time_ms request_time httpRequest.latency protoPayload.latency \
         event.duration time-taken duration",
    ),
    (Role::FirstByte, "first_byte_ms"),
    (
        Role::CacheResult,
        "x-edge-result-type CacheCacheStatus upstream_cache_status cache_status response_state \
         httpRequest.cacheHit _fromCache",
    ),
    (Role::Outcome, "outcome"),
    (
        Role::Message,
        "log message textPayload event.original body stringValue _raw line msg properties",
    ),
];

/// Objects whose members count as those of the record around them.
const WRAPPERS: &str = "properties attributes _source fields jsonPayload json data result record \
    message body kvlistValue values";

/// Arrays of records.
const LISTS: &str = "log.entries entries records hits.hits resourceLogs scopeLogs logRecords \
    events logEvents logs data results value";

#[derive(Clone, Copy, Debug)]
pub(super) struct Field {
    pub role: Role,
    /// As the table above spells it.
    pub name: &'static str,
    /// Lower is better.
    pub rank: usize,
}

/// What a name stands for. With none of these, it is only the start of a longer name.
#[derive(Clone, Copy, Default)]
pub(super) struct Meaning {
    pub field: Option<Field>,
    pub is_wrapper: bool,
    pub is_list: bool,
}

static MEANINGS: LazyLock<HashMap<Vec<u8>, Meaning>> = LazyLock::new(|| {
    let mut all = HashMap::<Vec<u8>, Meaning>::new();
    let mut define = |name: &str, set: &dyn Fn(&mut Meaning)| {
        let name: Vec<u8> = simplified(name.as_bytes()).collect();
        (1..name.len()).for_each(|length| _ = all.entry(name[..length].to_vec()).or_default());
        set(all.entry(name).or_default());
    };
    for (role, names) in NAMES {
        for (rank, name) in names.split(' ').enumerate() {
            define(name, &|meaning| meaning.field = Some(Field { role, name, rank }));
        }
    }
    WRAPPERS.split(' ').for_each(|name| define(name, &|meaning| meaning.is_wrapper = true));
    LISTS.split(' ').for_each(|name| define(name, &|meaning| meaning.is_list = true));
    all
});

/// A name without its letter case and punctuation.
pub(super) fn simplified(name: &[u8]) -> impl Iterator<Item = u8> {
    name.iter().filter(|byte| byte.is_ascii_alphanumeric()).map(u8::to_ascii_lowercase)
}

/// `None` if no known name starts with this simplified one.
pub(super) fn meaning(simplified: &[u8]) -> Option<Meaning> {
    MEANINGS.get(simplified).copied()
}

pub(super) fn field(name: &[u8]) -> Option<Field> {
    meaning(&Vec::from_iter(simplified(name)))?.field
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_names_are_the_same_once_simplified() {
        for (role, names) in NAMES {
            for name in names.split(' ') {
                let found = field(name.as_bytes()).unwrap();
                assert_eq!((found.role, found.name), (role, name));
            }
        }
    }
}
