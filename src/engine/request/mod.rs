//! Answering a request. `Responder` looks in memory and on disk for each hop, and `decide` says what to
//! do with what it finds. `Fetcher` lets all who need the origin share one `Fetch`. Every front takes
//! this way, and a `Delivery` holds all that differs between a file and a response as it was sent.

mod ahead;
mod as_file;
mod as_sent;
mod decision;
mod delivery;
mod explain;
mod fetch;
mod fetcher;
mod flight;
mod intent;
mod lookup;
mod query;
mod remote_lookup;
mod responder;

pub(crate) use ahead::{Ahead, Occasion, Outcome};
pub(crate) use decision::Decision;
pub(super) use explain::cache_status;
pub(crate) use explain::{CacheStatus, OtherUse};
pub(crate) use fetch::{Answer, Forwarded};
pub(super) use fetcher::Fetcher;
pub(crate) use intent::{Audience, Client, LookupError, Request, Wait};
pub(crate) use query::LifetimeRules;
pub(super) use query::Queries;
pub(crate) use responder::Relayed;
pub(super) use responder::Responder;
