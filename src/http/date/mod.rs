//! Dates as servers write them. Many miss the three forms of RFC 9110, so this reads what
//! `curl_getdate` reads: a day, a month, a year, a time and a zone in any order. It also reads ISO 8601.

#[cfg(test)]
mod tests;
mod zones;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use time::{Date, Month};

/// In seconds since 1970. No later date can be written again.
const YEAR_10000: u64 = 253_402_300_800;

const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// A missing time is midnight, and a missing zone is UTC. A date before 1970 is no date, since it is
/// what programs write when they have none.
pub(crate) fn parse(text: &str) -> Option<SystemTime> {
    httpdate::parse_http_date(text).ok().or_else(|| Parts::of(text)?.instant())
}

/// Only a date that names its second and its zone. Another cannot tell two versions of a file apart,
/// or be compared with a clock.
pub(crate) fn parse_exact(text: &str) -> Option<SystemTime> {
    let is_exact = |it: &Parts| it.second.is_some() && it.zone.or(it.offset).is_some();
    httpdate::parse_http_date(text).ok().or_else(|| Parts::of(text).filter(is_exact)?.instant())
}

#[derive(Default)]
struct Parts {
    year: Option<u32>,
    month: Option<u32>,
    day: Option<u32>,
    /// Since midnight.
    minutes: Option<u32>,
    second: Option<u32>,
    /// In minutes east of UTC, from a name.
    zone: Option<i32>,
    /// The same from a number, which wins, as in JavaScript's `GMT+0100`.
    offset: Option<i32>,
}

impl Parts {
    fn of(mut text: &str) -> Option<Self> {
        let mut parts = Self::default();
        while let Some(start) = text.find(|it: char| it.is_ascii_alphanumeric()) {
            let (separator, token) = text.split_at(start);
            let rest = match token.starts_with(|it: char| it.is_ascii_digit()) {
                true => parts.take_number(separator, token),
                false => parts.take_word(token),
            };
            match rest {
                Some(rest) => text = rest,
                // What follows a whole date is a remark, such as `(CET)` or `; length=5`.
                None if parts.is_whole() => break,
                None => return None,
            }
        }
        Some(parts)
    }

    fn has_date(&self) -> bool {
        self.year.is_some() && self.month.is_some() && self.day.is_some()
    }

    fn is_whole(&self) -> bool {
        self.has_date() && self.minutes.is_some() && self.zone.or(self.offset).is_some()
    }

    /// Like each method below, it returns the text after what it has taken.
    fn take_word<'a>(&mut self, text: &'a str) -> Option<&'a str> {
        let rest = text.trim_start_matches(|it: char| it.is_ascii_alphabetic());
        let word = &text[..text.len() - rest.len()];
        let is_meant =
            |name: &&str| word.eq_ignore_ascii_case(name) || word.eq_ignore_ascii_case(&name[..3]);
        if let Some(index) = MONTHS.iter().position(is_meant) {
            set_once(&mut self.month, index as u32 + 1)?;
        } else if !WEEKDAYS.iter().any(is_meant) {
            set_once(&mut self.zone, zones::minutes_east(word)?)?;
        }
        Some(rest)
    }

    fn take_number<'a>(&mut self, separator: &str, text: &'a str) -> Option<&'a str> {
        let (number, digits, rest) = number(text)?;
        if self.minutes.is_none() && digits <= 2 && rest.starts_with(':') {
            return self.take_time(number, rest);
        }
        if let Some(rest) = self.take_offset(separator, text) {
            return Some(rest);
        }
        let is_first = self.year.or(self.month).or(self.day).is_none();
        match digits {
            4 if is_first && let Some((month, day, rest)) = month_and_day(rest) => {
                (self.year, self.month, self.day) = (Some(number), Some(month), Some(day));
                return Some(rest.strip_prefix(['T', 't']).unwrap_or(rest));
            }
            8 if is_first => {
                self.year = Some(number / 10_000);
                (self.month, self.day) = (Some(number / 100 % 100), Some(number % 100));
            }
            1 | 2 if self.day.is_none() && matches!(number, 1..=31) => self.day = Some(number),
            1 | 2 => set_once(&mut self.year, number + if number < 70 { 2000 } else { 1900 })?,
            4 => set_once(&mut self.year, number)?,
            _ => return None,
        }
        Some(rest)
    }

    /// `:MM`, `:MM:SS` or `:MM:SS.fraction`, after the hour.
    fn take_time<'a>(&mut self, hour: u32, text: &'a str) -> Option<&'a str> {
        let (minute, mut rest) = field_after(':', text).filter(|it| hour < 24 && it.0 < 60)?;
        self.minutes = Some(60 * hour + minute);
        if let Some((second, after)) = field_after(':', rest) {
            if second > 60 {
                return None;
            }
            self.second = Some(second);
            let fraction = after.strip_prefix('.');
            rest =
                fraction.map_or(after, |it| it.trim_start_matches(|it: char| it.is_ascii_digit()));
        }
        Some(rest)
    }

    /// `+HHMM`, and at the end of a date also `+HH:MM` or `+HH`. In `06-Nov-1994` the dash is no sign.
    fn take_offset<'a>(&mut self, separator: &str, text: &'a str) -> Option<&'a str> {
        let sign = match separator.as_bytes().last()? {
            b'+' => 1,
            b'-' => -1,
            _ => return None,
        };
        let (hours, minutes, rest) = match number(text)? {
            (number, 4, rest) => (number / 100, number % 100, rest),
            (hours, 1 | 2, rest) if self.has_date() && self.minutes.is_some() => {
                let (minutes, rest) = field_after(':', rest).unwrap_or((0, rest));
                (hours, minutes, rest)
            }
            _ => return None,
        };
        if hours > 14 || minutes > 59 {
            return None;
        }
        set_once(&mut self.offset, sign * (60 * hours + minutes) as i32)?;
        Some(rest)
    }

    fn instant(&self) -> Option<SystemTime> {
        let month = Month::try_from(self.month? as u8).ok()?;
        let first = Date::from_calendar_date(self.year? as i32, month, 1).ok()?;
        // As with curl, the 31st of a shorter month is a day of the next.
        let days = i64::from(self.day.filter(|day| matches!(day, 1..=31))? - 1);
        let east = i64::from(self.offset.or(self.zone).unwrap_or(0));
        let minutes = 24 * 60 * days + i64::from(self.minutes.unwrap_or(0)) - east;
        let seconds = first.midnight().assume_utc().unix_timestamp()
            + 60 * minutes
            + i64::from(self.second.unwrap_or(0));
        let seconds = u64::try_from(seconds).ok().filter(|it| *it < YEAR_10000)?;
        Some(UNIX_EPOCH + Duration::from_secs(seconds))
    }
}

/// `None` if the date has that part already.
fn set_once<T: Copy>(part: &mut Option<T>, value: T) -> Option<()> {
    part.is_none().then(|| *part = Some(value))
}

/// The number that `text` starts with, how many digits it has, and the rest.
fn number(text: &str) -> Option<(u32, usize, &str)> {
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    Some((digits.parse().ok()?, digits.len(), rest))
}

/// One or two digits after `mark`, and the rest.
fn field_after(mark: char, text: &str) -> Option<(u32, &str)> {
    let (number, digits, rest) = number(text.strip_prefix(mark)?)?;
    (digits <= 2).then_some((number, rest))
}

/// `-MM-DD`, and the rest.
fn month_and_day(text: &str) -> Option<(u32, u32, &str)> {
    let (month, rest) = field_after('-', text)?;
    let (day, rest) = field_after('-', rest)?;
    Some((month, day, rest))
}
