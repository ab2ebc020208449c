//! The times that logs write, as microseconds since 1970. A time with no zone is taken as UTC.

use time::{Date, Month};

const MONTHS: [&[u8]; 12] = [
    b"Jan", b"Feb", b"Mar", b"Apr", b"May", b"Jun", b"Jul", b"Aug", b"Sep", b"Oct", b"Nov", b"Dec",
];

/// A smaller number of seconds counts from the start of a trace, and not from 1970.
const FIRST_EPOCH_SECONDS: f64 = 1e8;

/// Whether it can be compared with the times of another file.
pub(super) fn is_absolute(time: u64) -> bool {
    time as f64 >= FIRST_EPOCH_SECONDS * 1e6
}

pub(super) fn is_month(word: &[u8]) -> bool {
    MONTHS.contains(&word)
}

/// Reads `10/Oct/2025:13:55:36 +0200`, `2025-10-10T13:55:36.1Z`, `2025/10/10 13:55:36`, or a number
/// of seconds, milliseconds, microseconds or nanoseconds.
pub(super) fn parse(text: &[u8]) -> Option<u64> {
    let text = text.trim_ascii();
    let text = text.strip_prefix(b"[").and_then(|it| it.strip_suffix(b"]")).unwrap_or(text);
    calendar(Scanner(text)).or_else(|| epoch(text))
}

/// The unit is the one that puts the time between 1973 and the year 5138.
fn epoch(text: &[u8]) -> Option<u64> {
    let number = str::from_utf8(text).ok()?.parse::<f64>().ok().filter(|it| *it >= 0.0)?;
    let per_second = [1.0, 1e3, 1e6, 1e9].into_iter();
    let mut fitting = per_second.filter(|unit| number / unit < 1e3 * FIRST_EPOCH_SECONDS);
    Some((number * (1e6 / fitting.next()?)).round() as u64)
}

fn calendar(mut text: Scanner<'_>) -> Option<u64> {
    let (year, month, day) = if text.0.get(2) == Some(&b'/') {
        let day = text.digits(2)?;
        let name = text.after(b"/")?.take(3)?;
        let month = MONTHS.iter().position(|it| it.eq_ignore_ascii_case(name))? as i64 + 1;
        (text.after(b"/")?.digits(4)?, month, day)
    } else {
        (text.digits(4)?, text.after(b"-/")?.digits(2)?, text.after(b"-/")?.digits(2)?)
    };
    let date = Date::from_calendar_date(year as i32, Month::try_from(month as u8).ok()?, day as u8);
    let midnight = date.ok()?.midnight().assume_utc().unix_timestamp();
    let minutes = 60 * text.after(b"T :\t")?.digits(2)? + text.after(b":")?.digits(2)?;
    let seconds = text.after(b":").map_or(Some(0), |text| text.digits(2))?;
    let micros = text.after(b".,").map_or(0, Scanner::fraction);
    let seconds = midnight + 60 * (minutes - text.zone()?) + seconds;
    (seconds * 1_000_000 + micros).try_into().ok()
}

struct Scanner<'a>(&'a [u8]);

impl<'a> Scanner<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    /// Passes one of these bytes.
    fn after(&mut self, any: &[u8]) -> Option<&mut Self> {
        self.0 = self.0.split_first().filter(|(first, _)| any.contains(first))?.1;
        Some(self)
    }

    fn digits(&mut self, count: usize) -> Option<i64> {
        let add = |sum: i64, &byte: &u8| Some(10 * sum + i64::from(char::from(byte).to_digit(10)?));
        self.take(count)?.iter().try_fold(0, add)
    }

    /// In microseconds.
    fn fraction(&mut self) -> i64 {
        let length = self.0.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.take(length).unwrap_or_default().iter().chain(&[b'0'; 6]).take(6);
        digits.fold(0, |sum, digit| 10 * sum + i64::from(digit - b'0'))
    }

    /// In minutes east of UTC.
    fn zone(&mut self) -> Option<i64> {
        self.after(b" ");
        if matches!(self.0, b"" | b"Z" | b"UTC" | b"GMT") {
            return Some(0);
        }
        let sign = if self.0.starts_with(b"-") { -1 } else { 1 };
        let hours = self.after(b"+-")?.digits(2)?;
        self.after(b":");
        Some(sign * (60 * hours + self.digits(2).unwrap_or(0)))
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_spelling_gives_the_same_instant() {
        for text in [
            "01/Mar/2024:02:30:00.250 +0230",
            "[29/Feb/2024:19:00:00.25 -0500]",
            "2024-03-01T00:00:00.250000999Z",
            "2024-03-01 01:00:00,25+01:00",
            "2024/03/01 00:00:00.250",
            "1709251200.25",
            "1709251200250",
            "1709251200250000",
            "1709251200250000000",
        ] {
            assert_eq!(parse(text.as_bytes()), Some(1_709_251_200_250_000), "{text}");
        }
        for text in ["", "01/02/2024 10:00", "2023-02-29T00:00:00Z", "2024-03-01 01:00 PM", "nan"] {
            assert_eq!(parse(text.as_bytes()), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(300))]

        #[test]
        fn it_agrees_with_another_writer_of_times(micros in 0..8_000_000_000_000_000u64) {
            let time = SystemTime::UNIX_EPOCH + Duration::from_micros(micros);
            let text = humantime::format_rfc3339_micros(time).to_string();
            prop_assert_eq!(parse(text.as_bytes()), Some(micros));
        }
    }
}
