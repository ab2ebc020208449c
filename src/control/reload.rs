//! `.ctl/reload`. Whoever started the daemon knows how its settings are read.

use parking_lot::Mutex;

use crate::engine::Engine;

/// Puts the settings in force as they are now, or changes nothing. It returns the keys that have
/// changed and need a restart.
pub(crate) type ReadSettings = Box<dyn FnMut(&Engine) -> anyhow::Result<Vec<String>> + Send>;

pub(super) struct Reload {
    read: Mutex<ReadSettings>,
    needing_restart: Mutex<Vec<String>>,
}

impl Reload {
    pub fn new(read: ReadSettings) -> Self {
        Self { read: Mutex::new(read), needing_restart: Mutex::default() }
    }

    pub fn run(&self, engine: &Engine) -> anyhow::Result<()> {
        // The lock is held to the end, so that two reloads cannot leave the older one's list.
        let mut read = self.read.lock();
        let keys = read(engine)?;
        tracing::info!("the settings were read again");
        if !keys.is_empty() {
            let cause = format!("these keys take effect only after a restart: {}", keys.join(", "));
            engine.errors.record(".ctl/reload", &cause);
        }
        *self.needing_restart.lock() = keys;
        Ok(())
    }

    pub fn report(&self) -> String {
        self.needing_restart.lock().iter().map(|key| format!("{key}\n")).collect()
    }
}
