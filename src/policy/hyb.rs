//! HYB (Wooster and Abrams, 1997): evict the entry that is cheapest to fetch again, that is, with
//! the lowest (latency + W_B / bandwidth) · requests^W_N / size. Of equals, the least recently used.
//!
//! The first factor belongs to the server. So entries are ordered within each server by the rest
//! (their worth), and servers are ordered by their cheapest entry. A new estimate then re-ranks all
//! of a server's entries in one step.

use std::collections::{BTreeMap, HashMap};

use super::slots::Slots;
use super::{Facts, Id, Kind, Link, Policy, ServerId, Tuning};

pub(super) const KIND: Kind = Kind {
    name: "hyb",
    about: "evicts the entry that is cheapest to fetch again, by its server's measured speed",
    build: |&tuning| Box::new(Hyb { tuning, ..Hyb::default() }),
};

/// A value's bits, then the last use. Floats that are not negative sort as their bits do.
type Rank = (u64, u64);

#[derive(Default)]
struct Server {
    link: Option<Link>,
    by_worth: BTreeMap<Rank, Id>,
    /// This server's place in `Hyb::cheapest`.
    rank: Option<Rank>,
}

#[derive(Default)]
struct Hyb {
    tuning: Tuning,
    servers: HashMap<ServerId, Server>,
    /// The cheapest entry of each server.
    cheapest: BTreeMap<Rank, Id>,
    worths: Slots<Rank>,
}

impl Hyb {
    /// Changes a server, and moves it to its new place among the others.
    fn update(&mut self, id: ServerId, change: impl FnOnce(&mut Server)) {
        let server = self.servers.entry(id).or_default();
        change(server);
        if let Some(rank) = server.rank.take() {
            self.cheapest.remove(&rank);
        }
        if let Some((&(worth, used_at), &entry)) = server.by_worth.first_key_value() {
            let cost = server.link.unwrap_or_default().cost(self.tuning.hyb_wb);
            let rank = ((cost * f64::from_bits(worth)).to_bits(), used_at);
            server.rank = Some(rank);
            self.cheapest.insert(rank, entry);
        } else if server.link.is_none() {
            self.servers.remove(&id);
        }
    }
}

impl Policy for Hyb {
    fn insert(&mut self, id: Id, facts: &Facts) {
        let worth = ((facts.hits + 1) as f64).powf(self.tuning.hyb_wn) / facts.size.max(1) as f64;
        let rank = (worth.to_bits(), facts.used_at);
        self.worths[id] = rank;
        self.update(facts.label.server, |server| _ = server.by_worth.insert(rank, id));
    }

    fn remove(&mut self, id: Id, facts: &Facts) {
        let rank = self.worths[id];
        self.update(facts.label.server, |server| _ = server.by_worth.remove(&rank));
    }

    fn victim(&mut self, _: u64) -> Option<Id> {
        self.cheapest.values().next().copied()
    }

    fn set_link(&mut self, server: ServerId, link: Option<Link>) {
        self.update(server, |server| server.link = link);
    }
}
