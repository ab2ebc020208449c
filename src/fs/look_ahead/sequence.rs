//! Foreseeing the next of a series of numbered files, such as `part-00017.tar`. It does no I/O.

use std::time::Instant;

use url::Url;

use super::credit::Credit;
use crate::http::{Headers, address, media};

/// Past the end of a series, up to this many requests find nothing.
const MAX_AHEAD: usize = 16;

/// The largest step from one number to the next, as when each of many workers takes its share.
const MAX_STEP: u64 = 64;

/// A GET of such a name runs a program.
const SCRIPTS: [&str; 12] =
    ["action", "ashx", "asp", "aspx", "axd", "cfm", "cgi", "do", "fcgi", "jsp", "php", "pl"];

/// APIs answer in these, so such a name that is only a number is never guessed.
const DOCUMENTS: [&str; 10] =
    ["atom", "geojson", "htm", "html", "js", "json", "rss", "xml", "yaml", "yml"];

/// A URL whose last name has numbers in it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Numbered {
    /// The text around the numbers. The first piece starts with the folder's URL.
    pub pieces: Vec<String>,
    /// Each with the digits that it was written with.
    numbers: Vec<(u64, usize)>,
    is_document: bool,
}

impl Numbered {
    /// `None` unless it looks like a static file.
    pub fn of(url: &Url) -> Option<Self> {
        let name = address::file_name(url);
        let is_script =
            |name: &str| media::extension(name).is_some_and(|it| SCRIPTS.contains(&it.as_str()));
        let has_script = url.path().split('/').any(|it| it == "cgi-bin" || is_script(it));
        let extension = media::extension(name).filter(|_| !has_script);
        let extension =
            extension.filter(|_| url.query().is_none() && !name.contains(['%', ';']))?;
        let (mut stem, ending) = name.split_at(name.len() - extension.len() - 1);
        let is_document = DOCUMENTS.contains(&extension.as_str());
        if is_document && stem.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let (mut pieces, mut numbers) = (Vec::new(), Vec::new());
        while let Some(start) = stem.find(|it: char| it.is_ascii_digit()) {
            let digits = stem[start..].bytes().take_while(u8::is_ascii_digit).count();
            pieces.push(stem[..start].to_owned());
            numbers.push((stem[start..start + digits].parse().ok()?, digits));
            stem = &stem[start + digits..];
        }
        pieces.first_mut()?.insert_str(0, url.as_str().strip_suffix(name)?);
        pieces.push(format!("{stem}{ending}"));
        Some(Self { pieces, numbers, is_document })
    }

    /// The one number in which the two differ, and by how much.
    fn step_from(&self, earlier: &Self) -> Option<(usize, i64)> {
        let pairs = self.numbers.iter().zip(&earlier.numbers).enumerate();
        let mut changes = pairs.filter(|(_, (new, old))| new.0 != old.0);
        let (which, (new, old)) = changes.next().filter(|_| changes.next().is_none())?;
        Some((which, new.0.checked_signed_diff(old.0).filter(|it| it.unsigned_abs() <= MAX_STEP)?))
    }

    fn url_with(&self, which: usize, (number, width): (u64, usize)) -> String {
        let mut numbers = self.numbers.clone();
        numbers[which] = (number, width);
        let texts = numbers
            .iter()
            .map(|(number, width)| format!("{number:0width$}"))
            .chain([String::new()]);
        self.pieces.iter().zip(texts).map(|(piece, number)| format!("{piece}{number}")).collect()
    }
}

#[derive(Default)]
pub(super) struct Sequence {
    last: Option<Numbered>,
    /// Which number counts, and by how much.
    step: Option<(usize, i64)>,
    /// The furthest that the reader has opened, and the furthest that has been fetched.
    reached: u64,
    fetched: u64,
    /// The digits that the numbers are padded to, or 0.
    width: usize,
    /// How many steps have been taken.
    steps: u32,
    is_begun: bool,
    /// The first that was missing.
    end: Option<u64>,
    credit: Credit,
    is_served_as_file: bool,
}

impl Sequence {
    /// Hears of an open, and gives the numbers and URLs to fetch now.
    pub fn note(&mut self, name: &Numbered, most: usize, now: Instant) -> Vec<(u64, String)> {
        let seen =
            self.last.replace(name.clone()).map(|last| (name.step_from(&last), last == *name));
        let (seen_step, is_repeat) = seen.unwrap_or_default();
        let is_in_step = |(which, step): (usize, i64)| {
            let steps = name.numbers[which]
                .0
                .checked_signed_diff(self.reached)
                .filter(|it| it.checked_rem(step) == Some(0));
            // Threads that share the series open it a little out of order.
            let is_near = steps.is_some_and(|it| {
                it == step
                    || (self.is_begun && step.abs() == 1 && it.unsigned_abs() <= MAX_AHEAD as u64)
            });
            is_near && seen_step.is_some_and(|seen| seen.0 == which)
        };
        let goes_on = self.step.is_some_and(is_in_step);
        if is_repeat {
            return Vec::new();
        }
        if !goes_on {
            let (last, is_served_as_file) = (self.last.take(), self.is_served_as_file);
            *self = Self { last, step: seen_step, is_served_as_file, ..Self::default() };
        }
        let Some((which, step)) = self.step else { return Vec::new() };
        let (number, digits) = name.numbers[which];
        let further = |a: u64, b: u64| if step > 0 { a.max(b) } else { a.min(b) };
        self.steps = self.steps.saturating_add(1);
        if !goes_on {
            self.credit.earn(false, now);
        }
        self.credit.earn(goes_on && further(number, self.fetched) == self.fetched, now);
        self.reached = if goes_on { further(self.reached, number) } else { number };
        self.fetched = if goes_on { further(self.fetched, number) } else { number };
        self.end = self.end.filter(|end| further(number, *end) != number);
        if digits > number.to_string().len() {
            self.width = digits;
        }
        // Ids and sizes are numbers too. Only padding, or a server of files, shows that it is a series.
        let steps_needed = match (self.width > 0, step.abs() == 1) {
            _ if name.is_document && !self.is_served_as_file => return Vec::new(),
            (true, true) => 1,
            (true, false) => 2,
            (false, _) if self.is_served_as_file => 3,
            (false, _) => return Vec::new(),
        };
        self.is_begun = self.steps >= steps_needed;
        if !self.is_begun {
            return Vec::new();
        }
        // As in `model-00002-of-00005`.
        let total = name
            .numbers
            .get(which + 1)
            .filter(|_| name.pieces[which + 1].trim_matches(['-', '_']) == "of");
        let reach = self.credit.window(now).min(most).min(MAX_AHEAD) as u64 * step.unsigned_abs();
        let mut urls = Vec::new();
        while let Some(next) = self.fetched.checked_add_signed(step)
            && next.abs_diff(self.reached) <= reach
            && total.is_none_or(|(total, _)| next <= *total)
            && self.is_before_end(next)
            && self.credit.spend()
        {
            self.fetched = next;
            urls.push((next, name.url_with(which, (next, self.width))));
        }
        urls
    }

    /// Hears what came for a name that the reader has opened.
    pub fn note_response(&mut self, headers: &Headers) {
        self.is_served_as_file =
            headers.get("last-modified").and(headers.get("accept-ranges")) == Some("bytes");
    }

    pub fn note_missing(&mut self, number: u64) {
        if self.is_before_end(number) {
            self.end = Some(number);
        }
    }

    pub fn is_before_end(&self, number: u64) -> bool {
        let rises = self.step.is_none_or(|(_, step)| step > 0);
        self.end.is_none_or(|end| if rises { number < end } else { number > end })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// What is fetched ahead for these opens.
    fn play(names: &str) -> String {
        let (mut sequence, mut fetched) = (Sequence::default(), Vec::new());
        sequence.is_served_as_file = !names.starts_with("user-");
        for name in names
            .split(' ')
            .filter_map(|it| Numbered::of(&format!("https://h/{it}").parse().unwrap()))
        {
            fetched.extend(sequence.note(&name, 2, Instant::now()).into_iter().map(|it| it.1));
        }
        fetched.join(" ").replace("https://h/", "")
    }

    #[test]
    fn only_static_files_in_sequence_are_guessed() {
        for (opened, expected) in [
            ("part-00016.tar", ""),
            ("part-00016.tar part-00017.tar", "part-00018.tar part-00019.tar"),
            ("6.mp4 7.mp4 8.mp4 9.mp4", "10.mp4 11.mp4"),
            ("7.mp4 8.mp4 9.mp4", ""),
            ("v2/098.h5 v2/099.h5 v2/100.h5", "v2/100.h5 v2/101.h5 v2/102.h5"),
            ("a13.tar.bz2 a12.tar.bz2 a11.tar.bz2 a10.tar.bz2", "a9.tar.bz2 a8.tar.bz2"),
            ("a02.gz a01.gz", "a00.gz"),
            ("a00.gz a04.gz", ""),
            ("a00.gz a04.gz a08.gz", "a12.gz a16.gz"),
            ("m-01-of-03.pt m-02-of-03.pt", "m-03-of-03.pt"),
            ("a5.gz a900.gz a77.gz", ""),
            ("rows-001.json rows-002.json", "rows-003.json rows-004.json"),
            ("users/17 users/18 users/19", ""),
            ("users/16.json users/17.json users/18.json users/19.json", ""),
            ("user-16.json user-17.json user-18.json user-19.json", ""),
            ("user-016.json user-017.json", ""),
            ("orders/016.json orders/017.json", ""),
            ("run.php/a01.txt run.php/a02.txt", ""),
            ("a9223372036854775809.gz a9223372036854775808.gz a0.gz", ""),
            ("a01.php a02.php a03.php", ""),
            ("a01.tar?k=1 a02.tar?k=1 a03.tar?k=1", ""),
        ] {
            assert_eq!(play(opened), expected, "{opened}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_name_is_put_together_as_it_was_and_no_series_panics(
            names in proptest::collection::vec("a(0|1|2|9|1844674407370955161[345])-of-[01]{1,3}\\.gz", 1..9),
        ) {
            for url in names.iter().map(|it| Url::parse(&format!("https://h/{it}")).unwrap()) {
                let name = Numbered::of(&url).unwrap();
                prop_assert_eq!(name.url_with(0, name.numbers[0]), url.as_str());
            }
            prop_assert!(play(&names.join(" ")).split_whitespace().count() <= 4 * names.len());
        }
    }
}
