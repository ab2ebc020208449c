//! The wording and the figures by which index pages are known, whatever server has printed them.

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

const UNITS: [&str; 19] = [
    "b", "byte", "bytes", "k", "kb", "kib", "kbytes", "m", "mb", "mib", "mbytes", "g", "gb", "gib",
    "gbytes", "t", "tb", "tib", "tbytes",
];

/// How servers end a name that they have cut short.
const ELLIPSES: [&str; 4] = ["..>", "...", "…", ".."];

/// Longer text is prose, and is not searched for words or figures.
const MAX_TEXT: usize = 512;

/// Without the white space around it, which in HTML includes the no-break space.
pub(super) fn trimmed(mut text: &[u8]) -> &[u8] {
    const NO_BREAK: &[u8] = "\u{a0}".as_bytes();
    loop {
        text = text.trim_ascii();
        match text.strip_prefix(NO_BREAK).or_else(|| text.strip_suffix(NO_BREAK)) {
            Some(rest) => text = rest,
            None => return text,
        }
    }
}

/// Its words in lower case, with single spaces between them and no punctuation.
pub(super) fn plain(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(&text[..text.len().min(MAX_TEXT)]).to_lowercase();
    let words = text.split(|it: char| !it.is_alphanumeric()).filter(|it| !it.is_empty());
    Vec::from_iter(words).join(" ")
}

pub(super) fn count_letters(text: &[u8]) -> usize {
    // Each character beyond ASCII has one byte of this kind.
    text.iter().filter(|it| it.is_ascii_alphabetic() || **it >= 0xc3).count()
}

/// What stands beside a name in a row.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Figures {
    pub has_date: bool,
    pub has_size: bool,
}

impl Figures {
    pub fn any(self) -> bool {
        self.has_date || self.has_size
    }

    /// Takes the text of one cell, or of a part of a line.
    pub fn note(&mut self, text: &[u8]) {
        let text = trimmed(text);
        if text.len() > MAX_TEXT || !text.iter().any(u8::is_ascii_digit) {
            return;
        }
        let text = String::from_utf8_lossy(text).to_ascii_lowercase();
        let tokens = Vec::from_iter(text.split_whitespace().map(|it| it.trim_matches(['(', ')'])));
        let has_month = tokens.iter().any(|it| is_month(it));
        let has_date = tokens.iter().any(|it| is_date(it) || is_time(it))
            || (has_month && tokens.iter().any(|it| it.len() == 4 && is_number(it)))
            || tokens.last() == Some(&"ago");
        let has_unit = |(at, token): (usize, &&str)| {
            let number = token.trim_end_matches(|it: char| it.is_ascii_alphabetic());
            let unit = Some(&token[number.len()..]).filter(|it| !it.is_empty());
            is_number(number)
                && unit.or(tokens.get(at + 1).copied()).is_some_and(|it| UNITS.contains(&it))
        };
        // A bare number is a size only beside a date. Alone, it may be the count of a blog's posts.
        let is_bare = (self.has_date && tokens.len() == 1) || (has_date && !has_month);
        self.has_date |= has_date;
        self.has_size |= tokens.iter().enumerate().any(has_unit)
            || (is_bare && tokens.last().is_some_and(|it| is_number(it)));
    }
}

fn is_number(text: &str) -> bool {
    text.starts_with(|it: char| it.is_ascii_digit())
        && text.bytes().all(|it| it.is_ascii_digit() || it == b'.' || it == b',')
}

fn is_month(text: &str) -> bool {
    text.len() <= "september,".len() && MONTHS.iter().any(|it| text.starts_with(it))
}

/// Such as `2024-01-31`, `2024-01-31t12:00:00z`, `31-jan-2024` or `1/31/24`.
fn is_date(token: &str) -> bool {
    let digits = |text: &str| text.bytes().take_while(u8::is_ascii_digit).count();
    ['-', '/', '.'].into_iter().any(|separator| {
        let parts = Vec::from_iter(token.splitn(3, separator));
        let [first, middle, last] = parts[..] else { return false };
        let is_middle = is_month(middle) || (1..=2).contains(&middle.len()) && is_number(middle);
        is_middle
            && digits(first) == first.len()
            && match (first.len(), digits(last)) {
                (4, 2) if middle.len() >= 2 => true,
                (1..=2, 4) => true,
                // With dots, these would be version numbers.
                (4, 1..=2) | (1..=2, 2) => separator != '.',
                _ => false,
            }
    })
}

fn is_time(token: &str) -> bool {
    let (hours, rest) = token.split_once(':').unwrap_or_default();
    let minutes = rest.bytes().take_while(u8::is_ascii_digit).count();
    (1..=2).contains(&hours.len()) && is_number(hours) && minutes == 2
}

/// Whether `label` is `name`, perhaps cut short, or with an icon, brackets or a slash around it.
pub(super) fn spells(label: &[u8], name: &[u8]) -> bool {
    let (label, name) = (trimmed(label), trimmed(name));
    let is_decoration =
        |text: &[u8]| !String::from_utf8_lossy(text).contains(char::is_alphanumeric);
    if name.is_empty() {
        return false;
    } else if let Some(at) = memchr::memmem::find(label, name) {
        return is_decoration(&label[..at]) && is_decoration(&label[at + name.len()..]);
    }
    let label = label.strip_suffix(b"/").unwrap_or(label);
    ELLIPSES.iter().any(|dots| {
        let Some(at) = memchr::memmem::rfind(label, dots.as_bytes()) else { return false };
        let (start, end) = (&label[..at], &label[at + dots.len()..]);
        start.len() >= 4 && name.starts_with(start) && name.ends_with(end)
    })
}

pub(super) fn is_cut_short(label: &[u8]) -> bool {
    let has = |dots: &str| memchr::memmem::find(label, dots.as_bytes()).is_some();
    ELLIPSES.iter().any(|dots| label.ends_with(dots.as_bytes())) || has("…") || has("...")
}

/// A bare "Up" does not count, because manuals have it too.
pub(super) fn is_parent_label(label: &[u8]) -> bool {
    const PHRASES: [&str; 6] = [
        "parent directory",
        "parent folder",
        "go up",
        "up one level",
        "higher level",
        "up a level",
    ];
    let dots = label.trim_ascii().iter().filter(|it| !b"[]/".contains(it));
    let label = plain(label);
    dots.eq(b"..") || (label.len() < 40 && PHRASES.iter().any(|it| label.contains(it)))
}

/// How surely a link leads to the next page, the weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum NextSign {
    /// Some pagers use the same arrow for their last page.
    Arrow,
    /// Its query has the next page's number or a later offset, whatever language its text is in.
    Parameter,
    Number,
    Word,
    Relation,
}

/// `page` is the number of the page that the label is on.
pub(super) fn next_sign(label: &[u8], page: usize) -> Option<NextSign> {
    const PHRASES: [&str; 6] = ["next", "next page", "more", "load more", "show more", "older"];
    const ARROWS: [&str; 5] = [">", ">>", "›", "»", "→"];
    let words = plain(label);
    let counts = |it: &str| it.split(' ').next().is_some_and(is_number);
    if PHRASES.contains(&&*words) || words.strip_prefix("next ").is_some_and(counts) {
        Some(NextSign::Word)
    } else if words.trim_start_matches("page ").parse() == Ok(page + 1) {
        Some(NextSign::Number)
    } else {
        let shows_all =
            page == 1 && ["show all", "view all"].iter().any(|it| words.starts_with(it));
        (shows_all || ARROWS.iter().any(|it| it.as_bytes() == label)).then_some(NextSign::Arrow)
    }
}

/// The headings of an index's columns.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Columns {
    name: bool,
    size: bool,
    date: bool,
    /// Whether the date's column says "modified", which a table that somebody wrote seldom does.
    pub modified: bool,
}

impl Columns {
    /// Takes the `plain` words of a cell or a line, and says whether they are headings.
    pub fn note(&mut self, words: &str) -> bool {
        const OTHERS: [&str; 6] = ["file", "last", "time", "type", "description", "directory"];
        let mut seen = *self;
        for word in words.split(' ') {
            match word {
                "name" | "filename" => seen.name = true,
                "size" | "filesize" => seen.size = true,
                "date" | "updated" | "uploaded" => seen.date = true,
                "modified" | "modification" => (seen.date, seen.modified) = (true, true),
                _ if OTHERS.contains(&word) => seen.name |= words == "file",
                _ => return false,
            }
        }
        *self = seen;
        true
    }

    pub fn are_all_there(self) -> bool {
        self.name && self.size && self.date
    }
}

pub(super) fn is_sentence(text: &[u8]) -> bool {
    let words = text.split(u8::is_ascii_whitespace).filter(|it| count_letters(it) > 0);
    text.ends_with(b".") && words.count() >= 5
}

/// Whether the `plain` words have one of the phrases, which is not also in those of the folder's path.
fn says(phrases: &[&str], words: &str, path: &str) -> bool {
    phrases.iter().any(|it| words.contains(it) && !path.contains(it))
}

pub(super) fn says_error(words: &str, path: &str) -> bool {
    const PHRASES: [&str; 9] = [
        "cannot be",
        "could not",
        "denied",
        "error",
        "forbidden",
        "not allowed",
        "please log in",
        "please sign in",
        "unauthorized",
    ];
    says(&PHRASES, words, path)
}

/// Whether it is such as "Showing 1 to 50 of 120", with more in all than are shown.
pub(super) fn counts_more(text: &[u8]) -> bool {
    let starts_with = |word: &str| {
        text.get(..word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()))
    };
    let counts = || {
        let words = plain(&Vec::from_iter(text.iter().copied().filter(|it| *it != b',')));
        let (before, after) = words.split_once(" of ")?;
        let [last, all] = [before.rsplit(' ').next()?, after.split(' ').next()?];
        Some(last.parse::<u64>().ok()? < all.parse().ok()?)
    };
    (starts_with("showing 1") || starts_with("displaying 1")) && counts() == Some(true)
}

/// Whether the `plain` words say that the list goes on beyond the page.
pub(super) fn says_cut(words: &str, path: &str) -> bool {
    const PHRASES: [&str; 10] = [
        "fatal error",
        "may be additional items",
        "of which only",
        "only the first",
        "showing first",
        "showing the first",
        "too many entries",
        "too many files",
        "list truncated",
        "listing truncated",
    ];
    let words =
        words.replace(" is truncated", " truncated").replace(" was truncated", " truncated");
    says(&PHRASES, &words, path)
}
