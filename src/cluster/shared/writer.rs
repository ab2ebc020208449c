//! Changing what Redis holds, on a thread of its own. Readers never wait for it: what does not fit in
//! the queue is not shared.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex};
use url::Url;

use super::{FLAG, Head, Shared, head_key, piece_key, seal};
use crate::cluster::{PIECE, Parcel, Piece};
use crate::disk::{Holds, Name, Record};
use crate::units::MIB;

const MAX_JOBS: usize = 16_384;

/// Past this, a queued body is written only if the cache still has it when its turn comes.
const MAX_HELD_BYTES: u64 = 32 * MIB;

/// How often removals are tried while Redis is down.
const RETRY: Duration = Duration::from_secs(1);

/// The blocks of 256 GiB. The rest of a larger file is left to expire.
const MAX_PIECES_REMOVED: u64 = 1 << 20;

/// More redirects than are ever followed.
const MAX_CHAIN: usize = 16;

/// Bytes that are in the cache.
pub(crate) struct Body {
    /// `None` if they have gone.
    pub open: Box<dyn FnOnce() -> Option<Box<dyn Read + Send>> + Send>,
    /// Keeps them from going.
    pub hold: Option<Box<dyn Send>>,
    pub length: u64,
}

enum Change {
    /// With `is_renewal`, Redis is taken to have all but the first piece.
    Response {
        parcel: Box<Parcel>,
        body: Option<Body>,
        is_renewal: bool,
    },
    Block {
        piece: Piece,
        body: Body,
    },
    RemovePieces {
        first: Piece,
        count: u64,
    },
}

struct Job {
    url: String,
    change: Change,
    expiry: Duration,
    held: u64,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    held: u64,
    /// They go first, and stay until Redis has carried them out.
    removals: VecDeque<String>,
    is_working: bool,
}

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

impl Shared {
    pub fn put(&self, parcel: Parcel, body: Option<Body>, is_renewal: bool, expiry: Duration) {
        if self.router.is_on_this_machine() || !parcel.record.is_from_loopback() {
            let url = parcel.record.url.clone();
            self.enqueue(
                url,
                Change::Response { parcel: Box::new(parcel), body, is_renewal },
                expiry,
            );
        }
    }

    pub fn put_block(&self, head: &Record, piece: Piece, body: Body, expiry: Duration) {
        if self.router.is_on_this_machine() || !head.is_from_loopback() {
            self.enqueue(head.url.clone(), Change::Block { piece, body }, expiry);
        }
    }

    fn enqueue(&self, url: String, mut change: Change, expiry: Duration) {
        let mut state = self.queue.state.lock();
        if state.jobs.len() >= MAX_JOBS {
            return self.counts.lock().shared_dropped += 1;
        }
        let mut held = 0;
        if let Change::Response { body: Some(body), .. } | Change::Block { body, .. } = &mut change
        {
            // A larger body is in a file.
            held = body.length.min(MAX_HELD_BYTES / 4);
            if state.held + held > MAX_HELD_BYTES {
                (body.hold, held) = (None, 0);
            }
        }
        state.held += held;
        state.jobs.push_back(Job { url, change, expiry, held });
        self.queue.changed.notify_all();
    }

    /// Removes a URL, and what it redirects to.
    pub(in crate::cluster) fn remove(&self, url: &Url) {
        let (mut state, url) = (self.queue.state.lock(), url.to_string());
        let is_write =
            |job: &Job| job.url == url && !matches!(job.change, Change::RemovePieces { .. });
        state.held -=
            state.jobs.iter().filter(|job| is_write(job)).map(|job| job.held).sum::<u64>();
        state.jobs.retain(|job| !is_write(job));
        if state.removals.len() < MAX_JOBS {
            state.removals.push_back(url);
        }
        self.queue.changed.notify_all();
    }

    pub(in crate::cluster) fn remove_and_wait(&self, urls: &[Url]) {
        urls.iter().for_each(|url| self.remove(url));
        let mut state = self.queue.state.lock();
        let is_pending = |state: &mut State| !urls.is_empty() && !state.removals.is_empty();
        if self
            .queue
            .changed
            .wait_while_for(&mut state, is_pending, 2 * self.router.timeout())
            .timed_out()
        {
            self.router.complain("the purge has not reached Redis yet, and will when it can");
        }
    }

    pub(in crate::cluster) fn flush(&self, patience: Duration) {
        let is_busy = |state: &mut State| {
            state.is_working || !(state.jobs.is_empty() && state.removals.is_empty())
        };
        let mut state = self.queue.state.lock();
        self.queue.changed.wait_while_for(&mut state, is_busy, patience);
        if !state.removals.is_empty() {
            log::warn!("{FLAG}: {} purges never reached Redis", state.removals.len());
        }
    }

    pub(super) fn write_for_ever(&self) {
        let mut removals_due = Instant::now();
        loop {
            let mut state = self.queue.state.lock();
            state.is_working = false;
            self.queue.changed.notify_all();
            let is_due =
                |state: &State| !state.removals.is_empty() && removals_due <= Instant::now();
            while !is_due(&state) && state.jobs.is_empty() {
                self.queue.changed.wait_for(&mut state, RETRY);
            }
            state.is_working = true;
            if is_due(&state) {
                let urls = state.removals.clone();
                drop(state);
                let count = urls.len();
                let failed: Vec<String> =
                    urls.into_iter().filter(|it| self.remove_chain(it).is_none()).collect();
                removals_due =
                    Instant::now() + if failed.is_empty() { Duration::ZERO } else { RETRY };
                let removals = &mut self.queue.state.lock().removals;
                removals.drain(..count);
                removals.extend(failed);
            } else if let Some(job) = state.jobs.pop_front() {
                state.held -= job.held;
                drop(state);
                if self.carry_out(job).is_none() {
                    self.counts.lock().shared_dropped += 1;
                }
            }
        }
    }

    fn carry_out(&self, Job { change, expiry, .. }: Job) -> Option<()> {
        match change {
            Change::Response { parcel, body, is_renewal } => {
                self.write(*parcel, body, is_renewal, expiry)
            }
            Change::Block { piece, body } => {
                let data = next_piece(&mut (body.open)()?, body.length).ok()?;
                self.set(&piece_key(&piece), &data, expiry)
            }
            Change::RemovePieces { first, count } => (0..count)
                .try_for_each(|index| self.delete(&piece_key(&Piece { index, ..first.clone() }))),
        }
    }

    /// The head goes last, so that nobody finds it without its pieces.
    fn write(
        &self,
        mut parcel: Parcel,
        body: Option<Body>,
        is_renewal: bool,
        expiry: Duration,
    ) -> Option<()> {
        let (name, size) = (parcel.record.shared_name()?, parcel.record.size);
        let mut start = Vec::new();
        if let Some(Body { open, hold: _hold, .. }) = body {
            let (mut body, edition) = (open()?, Parcel::edition(&parcel.record));
            start = next_piece(&mut body, size).ok()?;
            for index in (1..parcel.piece_count()).filter(|_| !is_renewal) {
                let data = next_piece(&mut body, size - index * PIECE).ok()?;
                self.set(
                    &piece_key(&Piece { name: name.clone(), edition, index, has_checksum: false }),
                    &data,
                    expiry,
                )?;
            }
        }
        // A write may be carried out long after it was sent. With its end fixed, that counts as age.
        let (key, mut time) = (head_key(&name), redis::pipe());
        time.cmd("TIME");
        parcel.now_us = Record::microseconds(SystemTime::now());
        let ((seconds, microseconds),): ((u64, u64),) = self.router.query(&key, time)?;
        let expiry_ms = expiry.as_millis() as u64;
        let mut commands = storing(&key, &Head { parcel, expiry_ms }, &start, expiry)?;
        let end_ms = seconds.checked_mul(1000)?.checked_add(microseconds / 1000 + expiry_ms)?;
        commands.cmd("PEXPIREAT").arg(&key).arg(end_ms);
        self.router.query(&key, commands)
    }

    fn set(&self, key: &str, data: &[u8], expiry: Duration) -> Option<()> {
        self.router.query(key, storing(key, &(), data, expiry)?)
    }

    fn delete(&self, key: &str) -> Option<()> {
        let mut command = redis::pipe();
        command.del(key);
        self.router.query(key, command)
    }

    fn remove_chain(&self, url: &str) -> Option<()> {
        let mut urls = vec![url.to_owned()];
        for _ in 0..MAX_CHAIN {
            let Some(url) = urls.pop() else { break };
            for is_compressed in [false, true] {
                let name = Name { url: url.clone(), is_compressed };
                let found = self.get::<Head>(&head_key(&name))?;
                let Some((Head { parcel, .. }, ..)) = found else { continue };
                self.delete(&head_key(&name))?;
                let (record, count) = (&parcel.record, parcel.piece_count());
                let location = record
                    .fields()
                    .get("location")
                    .and_then(|it| Url::parse(&url).ok()?.join(it).ok());
                urls.extend(location.filter(|_| record.redirects_to.is_some()).map(String::from));
                if record.holds == Holds::Blocks || count > 1 {
                    let first = Piece {
                        name,
                        edition: Parcel::edition(record),
                        index: 0,
                        has_checksum: false,
                    };
                    let change =
                        Change::RemovePieces { first, count: count.min(MAX_PIECES_REMOVED) };
                    let job = Job { url: url.clone(), change, expiry: Duration::ZERO, held: 0 };
                    self.queue.state.lock().jobs.push_front(job);
                }
            }
        }
        Some(())
    }
}

fn storing(
    key: &str,
    header: &impl serde::Serialize,
    payload: &[u8],
    expiry: Duration,
) -> Option<redis::Pipeline> {
    let mut commands = redis::pipe();
    commands.pset_ex(key, seal(key, header, payload).ok()?, expiry.as_millis() as u64);
    Some(commands)
}

/// `left` is how much of the body has not been read yet.
fn next_piece(body: &mut impl Read, left: u64) -> io::Result<Vec<u8>> {
    let mut piece = vec![0; left.min(PIECE) as usize];
    body.read_exact(&mut piece).map(|()| piece)
}
