//! A host's `headers-command`: a program that prints headers, such as a token that does not last.
//!
//! All that it prints may be a secret, so errors give only the number of a line.

use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use parking_lot::Mutex;
use reqwest::header::{HeaderMap, HeaderName};

use super::header::{BadHeader, secret_header};
use crate::pool;

const MAX_OUTPUT: u64 = 64 << 10;
const MAX_HEADERS: usize = 64;

/// Its text is complete, since it becomes the cause of a request's error.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum CommandError {
    #[error("headers-command cannot be run: {0}")]
    Run(Arc<io::Error>),
    #[error("headers-command failed with {0}; run it by hand to see why")]
    Failed(ExitStatus),
    #[error("headers-command did not end within {}; --timeout raises that", humantime::format_duration(*.0))]
    TimedOut(Duration),
    #[error("headers-command printed more than the limit of 64 KiB or {MAX_HEADERS} headers")]
    TooLong,
    #[error("headers-command printed no header")]
    Empty,
    #[error("line {0} from headers-command is not of the form `Name: value`")]
    Line(usize),
    #[error("line {0} from headers-command is refused: {1}")]
    Header(usize, BadHeader),
}

impl From<io::Error> for CommandError {
    fn from(error: io::Error) -> Self {
        Self::Run(Arc::new(error))
    }
}

type Outcome = Result<Arc<HeaderMap>, CommandError>;

/// What one run printed.
#[derive(Clone)]
pub(super) struct Printed {
    pub headers: Arc<HeaderMap>,
    pub at: Instant,
}

pub(crate) struct HeadersCommand {
    program: PathBuf,
    arguments: Vec<String>,
    directory: PathBuf,
    /// The last run, and when it ended. It is locked during a run, so that requests share that.
    last: Mutex<Option<(Outcome, Instant)>>,
}

impl HeadersCommand {
    pub fn new(program: PathBuf, arguments: Vec<String>, directory: PathBuf) -> Self {
        Self { program, arguments, directory, last: Mutex::default() }
    }

    /// The headers of the last run, or of a new one if there are none or they are those `refused`.
    pub(super) fn headers(
        &self,
        refused: Option<&Printed>,
        limit: Duration,
    ) -> Result<Printed, CommandError> {
        let arrived = Instant::now();
        let mut last = self.last.lock();
        last.take_if(|(result, ended)| match result {
            Ok(_) => refused.is_some_and(|refused| refused.at == *ended),
            // A failure is only for those who waited for that run.
            Err(_) => *ended < arrived,
        });
        let (result, at) = last.get_or_insert_with(|| (self.run(limit), Instant::now()));
        Ok(Printed { headers: result.clone()?, at: *at })
    }

    fn run(&self, limit: Duration) -> Outcome {
        tracing::debug!("running headers-command");
        let mut command = Command::new(&self.program);
        command.args(&self.arguments).current_dir(&self.directory).process_group(0);
        // Standard error may be our log, and tools quote tokens there.
        let child =
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let (group, (sender, receiver)) = (Pid::from_raw(child.id() as i32), mpsc::channel());
        let started =
            pool::spawn("headers-command", move || _ = sender.send(output_of(child, group)));
        let output = receiver.recv_timeout(limit).unwrap_or_else(|_| {
            _ = killpg(group, Signal::SIGKILL);
            Err(started.map_or_else(|it| it.source.into(), |()| CommandError::TimedOut(limit)))
        });
        parse(&output?).map(Arc::new)
    }
}

fn output_of(mut child: Child, group: Pid) -> Result<Vec<u8>, CommandError> {
    let mut output = Vec::new();
    let read = child.stdout.take().map(|pipe| pipe.take(MAX_OUTPUT + 1).read_to_end(&mut output));
    let is_too_long = output.len() as u64 > MAX_OUTPUT;
    if is_too_long {
        _ = killpg(group, Signal::SIGKILL);
    }
    let status = child.wait()?;
    read.transpose()?;
    match status.success() {
        _ if is_too_long => Err(CommandError::TooLong),
        true => Ok(output),
        false => Err(CommandError::Failed(status)),
    }
}

pub(super) fn parse(output: &[u8]) -> Result<HeaderMap, CommandError> {
    let mut headers = HeaderMap::new();
    let lines = (1..).zip(output.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii));
    for (number, line) in lines.filter(|(_, line)| !line.is_empty()) {
        let mut parts = line.splitn(2, |&byte| byte == b':');
        let name = parts.next().and_then(|name| HeaderName::from_bytes(name).ok());
        let (name, value) = name.zip(parts.next()).ok_or(CommandError::Line(number))?;
        let value = secret_header(&name, value).map_err(|it| CommandError::Header(number, it))?;
        if headers.len() == MAX_HEADERS {
            return Err(CommandError::TooLong);
        }
        headers.append(name, value);
    }
    if headers.is_empty() { Err(CommandError::Empty) } else { Ok(headers) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_value_survives_and_no_error_quotes_it(value in "s3[!-~]{0,20}", end in "\n|\r\n|\n\n|") {
            let headers = parse(format!("X-Key:  {value} {end}").as_bytes()).unwrap();
            prop_assert!(headers["x-key"] == *value && headers["x-key"].is_sensitive());
            for line in [format!("Bearer {value}"), format!("Range: {value}"), format!("a: {value}\0")] {
                let error = parse(format!("a: b\n{line}").as_bytes()).unwrap_err().to_string();
                prop_assert!(error.starts_with("line 2 ") && !error.contains("s3"));
            }
        }
    }
}
