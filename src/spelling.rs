//! Guessing which name somebody meant.

/// Longer than any of our names, with room for slips.
const MAX_TYPED: usize = 40;

/// ` (did you mean NAME?)`, or nothing if no name is close.
pub(crate) fn suggestion<'a>(typed: &str, names: impl IntoIterator<Item = &'a str>) -> String {
    let names = names.into_iter().filter(|_| typed.len() <= MAX_TYPED);
    let slips = names.map(|name| (strsim::osa_distance(typed, name), name));
    let closest =
        slips.filter(|(slips, name)| *slips <= (name.len() / 3).max(1)).min_by_key(|it| it.0);
    closest.map_or(String::new(), |(_, name)| format!(" (did you mean {name}?)"))
}

#[test]
fn only_a_close_name_is_suggested() {
    let guess = |typed| suggestion(typed, ["lru", "lru-min", "sieve", "s3-fifo"]);
    for (typed, meant) in
        [("lur", "lru"), ("lrumin", "lru-min"), ("seive", "sieve"), ("s3fifo", "s3-fifo")]
    {
        assert_eq!(guess(typed), format!(" (did you mean {meant}?)"));
    }
    assert_eq!([guess(""), guess("arc"), guess("clock")], ["", "", ""]);
}
