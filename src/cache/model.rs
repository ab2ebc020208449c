//! A brute-force model of the policies, written from their definitions and sharing no code with
//! them. The tests on a real mount include this file too.

#[derive(Clone, Copy, Debug)]
pub struct Item {
    pub key: u32,
    pub size: u64,
    pub server: usize,
    pub stored_at: u64,
    pub used_at: u64,
    pub hits: u64,
}

pub struct Model {
    pub policy: &'static str,
    pub capacity: u64,
    pub min_entry_size: u64,
    pub levels: u32,
    /// HYB's first factor for each server.
    pub costs: [f64; 3],
    pub items: Vec<Item>,
    now: u64,
}

impl Model {
    pub fn new(policy: &'static str, capacity: u64, min_entry_size: u64, levels: u32) -> Self {
        Self { policy, capacity, min_entry_size, levels, costs: [1.0; 3], items: vec![], now: 0 }
    }

    /// Returns whether it was a hit.
    pub fn request(&mut self, key: u32, size: u64, server: usize) -> bool {
        self.now += 1;
        let now = self.now;
        if let Some(item) = self.items.iter_mut().find(|item| item.key == key) {
            item.used_at = now;
            item.hits += 1;
            return true;
        }
        if self.policy != "none" && size <= self.capacity {
            self.make_room(size, 1);
            self.items.push(Item { key, size, server, stored_at: now, used_at: now, hits: 0 });
        }
        false
    }

    pub fn used(&self) -> u64 {
        self.items.iter().map(|item| item.size).sum()
    }

    pub fn make_room(&mut self, bytes: u64, entries: u64) {
        let max_entries = (self.capacity / self.min_entry_size).max(1);
        loop {
            let need = (self.used() + bytes).saturating_sub(self.capacity);
            if need == 0 && self.items.len() as u64 + entries <= max_entries {
                return;
            }
            let order = |item: &&Item| self.order(item, need);
            let lowest = |a: &&Item, b: &&Item| order(a).partial_cmp(&order(b)).unwrap();
            let victim = self.items.iter().min_by(lowest).unwrap().key;
            self.items.retain(|item| item.key != victim);
        }
    }

    /// The item with the lowest order is evicted.
    fn order(&self, item: &Item, need: u64) -> (f64, u64) {
        match self.policy {
            "fifo" => (0.0, item.stored_at),
            "lru" => (0.0, item.used_at),
            "lfu" => (item.hits as f64, item.stored_at),
            "lru-min" if need == 0 || self.level(item.size) > self.level(need) => {
                (f64::MIN, item.used_at)
            }
            "lru-min" => (-f64::from(self.level(item.size)), item.used_at),
            "hyb" => {
                let worth = ((item.hits + 1) as f64).powf(0.9) / item.size.max(1) as f64;
                (self.costs[item.server] * worth, item.used_at)
            }
            other => panic!("no model of {other}"),
        }
    }

    fn level(&self, size: u64) -> u32 {
        let fits = |level: &u32| size <= (2 << level) * self.min_entry_size;
        (0..self.levels).find(fits).unwrap_or(self.levels - 1)
    }
}
