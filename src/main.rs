//! The `webcachefs` command.

fn main() {}
