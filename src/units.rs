//! Sizes and durations as people type them.

use std::time::Duration;

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;

/// Keeps every sum of a time and a duration in range.
const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 86_400);

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum UnitError {
    #[error("{0:?} is not a size; write 500000, 64M, 64MiB or 64MB")]
    NotASize(String),
    #[error("{0:?} is too large a size")]
    TooLarge(String),
    #[error("{0:?} is not a duration; write 30s, 500ms, 5m or 1h")]
    NotADuration(String),
}

/// Reads a size as coreutils does: `64M` and `64MiB` are binary, `64MB` is decimal.
pub(crate) fn parse_size(text: &str) -> Result<u64, UnitError> {
    let text = text.trim();
    let malformed = || UnitError::NotASize(text.into());
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);

    let unit = unit.trim_start().to_ascii_lowercase();
    let factor = match unit.as_bytes() {
        [] | [b'b'] => 1,
        [prefix, suffix @ ..] => {
            let power = b"kmgtpe".iter().position(|p| p == prefix).ok_or_else(malformed)?;
            let base: u128 = match suffix {
                b"" | b"ib" => 1024,
                b"b" => 1000,
                _ => return Err(malformed()),
            };
            base.pow(power as u32 + 1)
        }
    };

    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    // `500.000` may mean half a million, and bytes have no fractions.
    if factor == 1 && number.contains('.') {
        return Err(malformed());
    }
    let scaled: u128 = format!("{whole}{fraction}").parse().map_err(|_| malformed())?;
    let scale = 10u128.checked_pow(fraction.len() as u32).ok_or_else(malformed)?;
    let bytes = scaled.checked_mul(factor).and_then(|bytes| i64::try_from(bytes / scale).ok());
    bytes.map(|bytes| bytes as u64).ok_or_else(|| UnitError::TooLarge(text.into()))
}

/// About three digits, in a binary unit.
pub(crate) fn format_size(bytes: u64) -> String {
    let power = bytes.max(1).ilog2() as usize / 10;
    let number = bytes as f64 / (1u64 << (10 * power)) as f64;
    let scale = [100.0, 10.0, 1.0, 1.0][number.max(1.0).log10() as usize];
    let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power];
    format!("{} {unit}", (number * scale).round() / scale)
}

/// Reads `30s`, `500ms`, `1h 30m` and so on. A bare number is seconds.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let text = text.trim();
    let parsed = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        // In lower case, so that `5M` is minutes and not months.
        Err(_) => humantime::parse_duration(&text.to_ascii_lowercase()).ok(),
    };
    let parsed = parsed.filter(|duration| *duration <= MAX_DURATION);
    parsed.ok_or_else(|| UnitError::NotADuration(text.into()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn sizes_read_as_in_coreutils() {
        for (text, bytes) in [
            ("500000", 500_000),
            ("0", 0),
            ("64M", 64 << 20),
            ("64m", 64 << 20),
            ("64MiB", 64 << 20),
            (" 64 mib\r\n", 64 << 20),
            ("64MB", 64_000_000),
            ("1kb", 1000),
            ("1.5G", 3 << 29),
            ("12B", 12),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "M", "-1", "1,5G", "500.000", "1.2.3M", "64X", "64Mi", "8E", "1e3", "1é"]
        {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_take_units_or_seconds() {
        for (text, millis) in [("30s", 30_000), ("2", 2000), ("0.5", 500), ("5M", 300_000)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "-1", "nan", "inf", "soon", "1e30", "999999years"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn a_size_is_its_number_times_its_unit(number in 0..1u64 << 20, power in 1..5u32) {
            let prefix = ["k", "M", "g", "T"][power as usize - 1];
            prop_assert_eq!(parse_size(&format!("{number}{prefix}")), Ok(number << (10 * power)));
            let decimal = parse_size(&format!("{number}{prefix}B"));
            prop_assert_eq!(decimal, Ok(number * 1000u64.pow(power)));
        }

        #[test]
        fn any_text_is_read_in_range_or_refused(text in "[0-9.]{0,45}\\PC{0,3}") {
            prop_assert!(parse_size(&text).map_or(true, |bytes| bytes <= i64::MAX as u64));
            prop_assert!(parse_duration(&text).map_or(true, |time| time <= MAX_DURATION));
        }
    }
}
