//! The versions of a file. They are cut from one buffer, because these tests move gigabytes.

use std::sync::LazyLock;

use crate::support::*;

/// The first version of any file is a prefix of this.
pub fn noise() -> &'static [u8] {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| pattern(1, 0, 80 * MIB));
    &NOISE
}

#[derive(Clone, Copy, Debug)]
pub struct Version {
    pub size: usize,
    /// From here on its bytes differ from those of the first version.
    pub differs_from: usize,
}

impl Version {
    pub fn first(size: usize) -> Self {
        Self { size, differs_from: size }
    }

    pub fn bytes(self, offset: usize, length: usize) -> Vec<u8> {
        const SHIFT: usize = 1001;
        let end = offset + length;
        let split = self.differs_from.clamp(offset, end);
        [&noise()[offset..split], &noise()[split + SHIFT..end + SHIFT]].concat()
    }

    pub fn response(self) -> Response {
        Response::made_by(self.size, move |offset, length| self.bytes(offset as usize, length))
    }
}
