//! Hands libFuzzer's inputs to the target that `$FUZZ_TARGET` names. `scripts/fuzz` runs it.

#![no_main]

use std::sync::LazyLock;

use webcachefs::fuzz::{Target, prepare};

static TARGET: LazyLock<&Target> = LazyLock::new(prepare);

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&TARGET), |input: &[u8]| (TARGET.check)(input));
