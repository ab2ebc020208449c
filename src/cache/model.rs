//! A brute-force model of the policies, written from their definitions and sharing no code with
//! them. The tests on a real mount include this file too.

#[derive(Clone, Copy, Debug, Default)]
pub struct Item {
    pub key: u32,
    size: u64,
    server: usize,
    stored_at: u64,
    used_at: u64,
    hits: u64,
    /// The hits that sieve and s3-fifo have yet to spend.
    credit: u64,
    in_main: bool,
    /// The priority under gdsf, and the logarithm of the count under decay.
    score: f64,
}

/// What a policy knows besides the items. A switch forgets it.
#[derive(Default)]
struct Memory {
    /// Where sieve goes on from, as a time of storing.
    hand: u64,
    /// The oldest first. No test has so many keys that decay would drop one.
    ghosts: Vec<Item>,
    inflation: f64,
    half_lives: f64,
    last_use: u64,
}

pub struct Model {
    policy: &'static str,
    pub capacity: u64,
    min_entry_size: u64,
    levels: u32,
    /// HYB's first factor for each server.
    pub costs: [f64; 3],
    /// In order of arrival, which under s3-fifo is arrival in their queue.
    pub items: Vec<Item>,
    memory: Memory,
    now: u64,
}

impl Model {
    pub fn new(policy: &'static str, capacity: u64, min_entry_size: u64, levels: u32) -> Self {
        Self {
            policy,
            capacity,
            min_entry_size,
            levels,
            costs: [1.0; 3],
            items: vec![],
            memory: Memory::default(),
            now: 0,
        }
    }

    /// Returns whether it was a hit.
    pub fn request(&mut self, key: u32, size: u64, server: usize) -> bool {
        self.now += 1;
        let now = self.now;
        if let Some(position) = self.items.iter().position(|item| item.key == key) {
            let old = self.items[position];
            let item =
                Item { used_at: now, hits: old.hits + 1, credit: (old.credit + 1).min(3), ..old };
            self.items[position] = self.scored(item, Some(old), self.items.len());
            return true;
        }
        if self.policy != "none" && size <= self.capacity {
            if !["gdsf", "decay"].contains(&self.policy) {
                self.make_room(size, 1);
            }
            self.add(Item { key, size, server, stored_at: now, used_at: now, ..Item::default() });
            self.make_room(0, 0);
        }
        false
    }

    pub fn used(&self) -> u64 {
        self.items.iter().map(|item| item.size).sum()
    }

    pub fn remove(&mut self, key: u32) {
        let removed = self.items.extract_if(.., |item| item.key == key).next();
        self.memory.ghosts.extend(removed.filter(|_| self.policy == "decay"));
        if self.items.iter().all(|item| item.stored_at < self.memory.hand) {
            self.memory.hand = 0;
        }
    }

    pub fn switch_to(&mut self, policy: &'static str) {
        if std::mem::replace(&mut self.policy, policy) != policy {
            self.memory = Memory::default();
            let mut items = std::mem::take(&mut self.items);
            items.sort_by_key(|item| if policy == "decay" { item.used_at } else { item.stored_at });
            items.into_iter().filter(|_| policy != "none").for_each(|item| self.add(item));
        }
    }

    pub fn make_room(&mut self, bytes: u64, entries: u64) {
        let max_entries = (self.capacity / self.min_entry_size).max(1);
        loop {
            let need = (self.used() + bytes).saturating_sub(self.capacity);
            if need == 0 && self.items.len() as u64 + entries <= max_entries {
                return;
            }
            let victim = match self.policy {
                "sieve" => self.sieve_victim(),
                "s3-fifo" => self.s3_fifo_victim(),
                _ => {
                    let order = |item: &Item| self.order(item, need);
                    *self
                        .items
                        .iter()
                        .min_by(|a, b| order(a).partial_cmp(&order(b)).unwrap())
                        .unwrap()
                }
            };
            self.memory.inflation = victim.score;
            self.remove(victim.key);
        }
    }

    fn add(&mut self, item: Item) {
        let ghost = self.memory.ghosts.extract_if(.., |ghost| ghost.key == item.key).next();
        let item =
            Item { in_main: ghost.is_some() || item.hits > 1, credit: item.hits.min(3), ..item };
        let item = self.scored(item, ghost, self.items.len() + 1);
        self.items.push(item);
    }

    fn scored(&mut self, item: Item, before: Option<Item>, entries: usize) -> Item {
        let memory = &mut self.memory;
        if self.policy != "decay" {
            return Item {
                score: memory.inflation + (item.hits + 1) as f64 / item.size.max(1) as f64,
                ..item
            };
        }
        memory.half_lives += (item.used_at - memory.last_use) as f64 / (16.0 * entries as f64);
        memory.last_use = item.used_at;
        let count =
            before.map_or(0.5 + item.hits as f64, |it| 1.0 + (it.score - memory.half_lives).exp2());
        Item { score: memory.half_lives + count.log2(), ..item }
    }

    /// The item with the lowest order is evicted.
    fn order(&self, item: &Item, need: u64) -> (f64, u64) {
        let size = item.size.max(1) as f64;
        match self.policy {
            "fifo" => (0.0, item.stored_at),
            "lru" => (0.0, item.used_at),
            "lfu" => (item.hits as f64, item.stored_at),
            "lru-min" if need == 0 || self.level(item.size) > self.level(need) => {
                (f64::MIN, item.used_at)
            }
            "lru-min" => (-f64::from(self.level(item.size)), item.used_at),
            "hyb" => (
                self.costs[item.server] * (((item.hits + 1) as f64).powf(0.9) / size),
                item.used_at,
            ),
            "gdsf" => (item.score, item.used_at),
            "decay" => (item.score + size.recip().log2(), item.used_at),
            other => panic!("no model of {other}"),
        }
    }

    fn level(&self, size: u64) -> u32 {
        let fits = |level: &u32| size <= (2 << level) * self.min_entry_size;
        (0..self.levels).find(fits).unwrap_or(self.levels - 1)
    }

    fn sieve_victim(&mut self) -> Item {
        loop {
            let position = self.items.iter().position(|item| item.stored_at >= self.memory.hand);
            let item = &mut self.items[position.unwrap_or(0)];
            self.memory.hand = item.stored_at + 1;
            if std::mem::take(&mut item.credit) == 0 {
                return *item;
            }
        }
    }

    fn s3_fifo_victim(&mut self) -> Item {
        let bytes =
            |items: &[Item]| items.iter().filter(|it| !it.in_main).map(|it| it.size).sum::<u64>();
        let (all, tenth) = (self.used(), self.used() / 10);
        loop {
            let from_main = bytes(&self.items) < tenth;
            let position =
                self.items.iter().position(|item| item.in_main == from_main).unwrap_or(0);
            let item = self.items[position];
            if !item.in_main && item.credit < 2 {
                self.memory.ghosts.push(item);
                while bytes(&self.memory.ghosts) > all - tenth {
                    self.memory.ghosts.remove(0);
                }
                return item;
            }
            if item.credit == 0 {
                return item;
            }
            self.items.remove(position);
            self.items.push(Item {
                in_main: true,
                credit: if item.in_main { item.credit - 1 } else { 0 },
                ..item
            });
        }
    }
}
