//! Fuzzing of traces, and of sizes, durations and capacities.

use super::capacities::{self, Capacities};
use super::trace::{Trace, TraceFiles};
use crate::fuzz::Target;
use crate::units::{format_size, parse_duration, parse_size};

pub(crate) const AMOUNTS: Target = Target {
    name: "amounts",
    seeds: &[
        b"500000",
        b" 1.5 GiB",
        b"64MB..7.99e",
        b"0.5%..1e2 %",
        b"1h 30m 2.5s 500ms 7us 1000000000ns",
        b"99years 1month 2weeks 3days",
    ],
    check: |input| {
        let text = String::from_utf8_lossy(input);
        if let Ok(size) = parse_size(&text) {
            assert!(size <= i64::MAX as u64);
            assert_eq!(parse_size(&size.to_string()), Ok(size));
            // The largest sizes are shown rounded up to 8 EiB, which is too large.
            let shown = parse_size(&format_size(size)).unwrap_or(1 << 63);
            assert!(shown.abs_diff(size) <= size / 100, "{size} is shown as {shown}");
        }
        if let Ok(time) = parse_duration(&text) {
            assert_eq!(parse_duration(&humantime::format_duration(time).to_string()), Ok(time));
        }
        if let Ok(list) = text.parse::<Capacities>() {
            for distinct in [0, 1000, u64::MAX] {
                let all = capacities::in_bytes(&[list], distinct);
                assert!(!all.is_empty() && all.is_sorted_by(|a, b| a < b));
            }
        }
    },
};

pub(crate) const TRACE: Target = Target {
    name: "trace",
    seeds: &[
        b"a - - [01/Aug/1995:00:00:01 -0400] \"GET /a HTTP/1.0\" 200 10 \"-\"\r\n\
          a - - [] \"POST http://h/\"b\" 304 -",
        b"1.2 80 c TCP_MISS/200 10 GET http://h/a?b -\n1.3 0 c TCP_HIT_ABORTED/200 9 GET h:443\n\
          1.4 20 c TCP_REFRESH_MODIFIED/200 30 GET ://",
        b"key,url,size,elapsed_ms,first_byte_ms,outcome\n\"a,\"\"b\",http://h/,\"1,000\",1.5,n/a,\n\
          a,,1.2E+3,nan,2,changed\nb,,7,,,uncacheable",
        b"\xef\xbb\xbfURL;Size (bytes);Elapsed (ms)\ra;1.000;1.234,5\rsize|key\r1\xc2\xa0000|b\r",
        b"<1>Mar 2 10:00:00 h p: ::1:3 [02/Mar/2024:10:00:00.6] f~ b/s 1/0/3/6/2 200 +7 - - ---- 1 0 {h.com} \"GET /\"\n\
          [2024-03-02T10:00:00Z] \"GET / HTTP/2\" 200 - 1 2 3 4 \"-\" \"a\" \"i\" \"h\"\n\
          h2 2024-03-02T10:00:00Z l c:1 t 0 0.2 -1 200 - 3 4 \"GET https://h:443/ HTTP/2.0\"\n\
          o b [02/Mar/2024:10:00:00 +0100] c - i REST.GET.OBJECT k \"GET /k\" 200 - 3 4 5 6 \"-\" \"a\" v\n\
          path=\"/a\" status=200 bytes=1",
        b"#Fields: date time cs-uri-stem sc-status sc-bytes time-taken\n2024-03-02 10:00:00 /a 200 1 0.5\n",
        br#"{"ts":1e9,"request":{"uri":"/a","host":"h"},"status":200,"size":1,"duration":0.5}
            {"log":"{\"url\":\"\\x22\",\"bytes\":[\"2\"]}","attributes":[{"key":"size","value":{"intValue":1}}]}"#,
        b"{\"log\":{\"entries\":[\n{\"time\":1,\"request\":{\"url\":\"a\"},\"response\":{\"content\":{\"size\":1}}}]}}",
        b"\x01\0\0\0\x07\0\0\0\0\0\0\0\x09\0\0\0\xff\xff\xff\xff\xff\xff\xff\xff",
        b"\xff\xfek\0e\0y\0\t\0s\0i\0z\0e\0\n\0a\0\t\x001\0",
        b"\x1f\x8b\x08\0\0\0\0\0\x02\x03\xcbN\xad\xd4\x29\xce\xacJ\xe5J\xd41\x04\0\xce\x88\xd2\xe4\x0c\0\0\0",
        b"PK\x03\x04\x14\0\0\0\0\0\0\0!\0\xce\x88\xd2\xe4\x0c\0\0\0\x0c\0\0\0\x01\0\0\0akey,size\x0aa,1\
          PK\x01\x02\x14\x03\x14\0\0\0\0\0\0\0!\0\xce\x88\xd2\xe4\x0c\0\0\0\x0c\0\0\0\x01\0\0\0\0\0\0\0\0\0\0\0\x80\x01\0\0\0\0a\
          PK\x05\x06\0\0\0\0\x01\0\x01\0/\0\0\0+\0\0\0\0\0",
    ],
    check: |input| {
        let mut files = TraceFiles::new().unwrap();
        let read = files.add("file", input).and_then(|()| files.finish(None));
        let Ok(Trace { recording, report }) = read else { return };
        assert!(!report.concat().contains(char::is_control));
        assert!((1..=recording.requests).contains(&(recording.distinct_objects as u64)));
        let mut played = 0;
        let each = |object: u32, _, _, sample: crate::policy::Sample| {
            assert!((object as usize) < recording.distinct_objects);
            assert!(sample.bytes <= i64::MAX as u64);
            played += 1;
        };
        recording.play(&|_| (), each).unwrap();
        assert_eq!(played, recording.requests);
    },
};
