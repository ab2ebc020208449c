//! The latest failures. An errno says little, so each one is explained here.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use crate::error::Error;
use crate::redact;

const MAX_FAILURES: usize = 256;
const MAX_CHARS: usize = 2000;

/// One failure often reaches several requests of the kernel. Within this time it is one line.
const SAME_FAILURE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Failure {
    pub time: SystemTime,
    /// A URL, or the name of a control file.
    pub subject: String,
    pub cause: String,
    /// Whether it is known to be a network client's. Any other may name a private URL of the owner.
    pub is_clients: bool,
}

#[derive(Default)]
pub(crate) struct ErrorLog(Mutex<VecDeque<Failure>>);

impl ErrorLog {
    pub fn report(&self, error: &Error) {
        self.record(&error.url, &error.cause);
    }

    /// For an error about a URL that a network client asked for.
    pub fn report_for_client(&self, error: &Error) {
        self.add(&error.url, &error.cause, true);
    }

    /// The caller has masked any secrets.
    pub fn record(&self, subject: &str, cause: &str) {
        self.add(subject, cause, false);
    }

    fn add(&self, subject: &str, cause: &str, is_clients: bool) {
        let [subject, cause] = [subject, cause].map(|text| redact::one_line(text, MAX_CHARS));
        let mut failures = self.0.lock();
        let is_repeat = failures.back().is_some_and(|last| {
            (&last.subject, &last.cause) == (&subject, &cause)
                && last.time.elapsed().is_ok_and(|ago| ago < SAME_FAILURE)
        });
        if is_repeat {
            return;
        }
        if failures.len() == MAX_FAILURES {
            failures.pop_front();
        }
        let (time, line) = (SystemTime::now(), format!("{subject}: {cause}"));
        failures.push_back(Failure { time, subject, cause, is_clients });
        drop(failures);
        tracing::warn!("{line}");
    }

    /// The oldest first.
    pub fn latest(&self) -> Vec<Failure> {
        self.0.lock().iter().cloned().collect()
    }
}
