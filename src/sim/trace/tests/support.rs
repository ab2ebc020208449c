use super::super::files::TraceError;
use super::super::{Trace, TraceFiles};

pub fn read(file: impl AsRef<[u8]>) -> Result<Trace, TraceError> {
    let mut files = TraceFiles::new()?;
    files.add("file", file.as_ref())?;
    files.finish(None)
}

pub fn refusal(file: impl AsRef<[u8]>) -> String {
    read(file).err().expect("it was read").to_string()
}

/// Each request as (object, size, microseconds), and the report.
pub fn requests(file: impl AsRef<[u8]>) -> (Vec<(u32, u64, u128)>, Vec<String>) {
    let shown = String::from_utf8_lossy(file.as_ref());
    let Trace { recording, report } =
        read(&file).unwrap_or_else(|error| panic!("{error}\n{shown}"));
    let mut requests = vec![];
    let each = |id, _, _, sample: crate::policy::Sample| {
        let micros = if recording.has_timings { sample.to_last_byte.as_micros() } else { 0 };
        requests.push((id, sample.bytes, micros));
    };
    recording.play(&|_| (), each).unwrap();
    (requests, report)
}

pub fn sizes(file: impl AsRef<[u8]>) -> Vec<u64> {
    requests(file).0.into_iter().map(|(_, size, _)| size).collect()
}

pub fn report(file: impl AsRef<[u8]>) -> String {
    requests(file).1.join("\n")
}

/// A line of the Common Log Format.
pub fn line(path: &str, status: u16, size: &str) -> String {
    format!("::1 - - [02/Mar/2024:10:00:00 +0000] \"GET {path} HTTP/1.1\" {status} {size}\n")
}
