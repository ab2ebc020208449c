//! Numbers as spreadsheets write them.

/// Reads `1234.5`, `1,234.5`, `1.234,5`, `1 234` or `1.2E+3`. `decimal` is the mark to assume where
/// the text could be read either way.
fn read(text: &[u8], decimal: char) -> Option<f64> {
    let text = String::from_utf8_lossy(text);
    let text = text.replace([' ', '\u{a0}', '\u{202f}', '\'', '’', '\u{fffd}'], "");
    let other = if decimal == '.' { ',' } else { '.' };
    let with = |decimal: char, grouping: char| {
        let (whole, fraction) = text.split_once(decimal).unwrap_or((&text, "0"));
        let mut groups = whole.split(grouping);
        let first = groups.next()?;
        let is_grouped = (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && groups.all(|it| it.len() == 3);
        let point = if whole.contains(['e', 'E']) { String::new() } else { format!(".{fraction}") };
        (is_grouped || first == whole)
            .then(|| (whole.replace(grouping, "") + &point).parse::<f64>().ok())?
    };
    let number = with(decimal, other).or_else(|| with(other, decimal))?;
    (!text.is_empty() && number.is_finite() && number >= 0.0).then_some(number)
}

pub(super) fn milliseconds(text: &[u8], decimal: char) -> Option<f64> {
    let plain = str::from_utf8(text).ok().and_then(|text| text.parse::<f64>().ok());
    // A plain `1.234` is taken as programs write it, whatever the delimiter.
    plain.filter(|number| number.is_finite() && *number >= 0.0).or_else(|| read(text, decimal))
}

/// Bytes have no fractions, so `1.234` and `2,000` are thousands.
pub(super) fn size(text: &[u8]) -> Option<u64> {
    if let Some(plain) = str::from_utf8(text).ok().and_then(|text| text.parse::<i64>().ok()) {
        return plain.try_into().ok();
    }
    let whole = |mark: char| {
        read(text, mark).filter(|number| number.fract() == 0.0 && *number < i64::MAX as f64)
    };
    ['.', ','].into_iter().filter_map(whole).map(|number| number as u64).max()
}
