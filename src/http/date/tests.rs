//! `tests/dates.rs` compares a mount with curl itself.

use proptest::prelude::*;
use time::OffsetDateTime;

use super::*;

fn seconds(time: Option<SystemTime>) -> Option<u64> {
    time.map(|time| time.duration_since(UNIX_EPOCH).unwrap().as_secs())
}

#[test]
fn forms_that_curl_does_not_know_give_their_instant() {
    for text in [
        "2021-03-04T05:06:07Z",
        "2021-03-04t05:06:07.891z",
        "2021-03-04T10:36:07+05:30",
        "2021-03-04 00:06:07 -05",
        "Thursday, 4 March 2021 05:06:07 GMT",
        "Thu Mar 04 2021 06:06:07 GMT+0100 (Central European Standard Time)",
        "Thu, 04 Mar 2021 13:06:07 GMT+08:00",
    ] {
        assert_eq!(seconds(parse_exact(text)), Some(1_614_834_367), "{text}");
    }
}

#[test]
fn a_date_without_its_second_or_its_zone_is_not_exact() {
    for text in ["4 Mar 2021", "4 Mar 2021 05:06 GMT", "4 Mar 2021 05:06:07", "2021-03-04"] {
        assert!(parse(text).is_some() && parse_exact(text).is_none(), "{text}");
    }
}

#[test]
fn what_is_no_date_is_not_guessed() {
    for text in [
        "",
        "0",
        "1614834367",
        "Mar 2021",
        "03/04/2021 05:06:07",
        "4 Mar 2021 05:06:07 PM",
        "4 Mar 2021 05:06:07 XYZ",
        "4 Mar 2021 24:06:07 GMT",
        "4 Mar 2021 05:06:61 GMT",
        "32 Mar 2021 05:06:07 GMT",
        "2021-13-04T05:06:07Z",
        "Mon, 01 Jan 0001 00:00:00 GMT",
        "31 Dec 9999 23:59:59 -0100",
        "Mon, 01 Jan 1601 00:00:00 GMT",
    ] {
        assert_eq!(parse(text), None, "{text}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(2000))]

    #[test]
    fn an_instant_is_read_back_in_any_layout_and_zone(
        instant in 86_400..3_100_000_000i64,
        quarters in -48..=56i64,
        weekday in "(Mon, |Friday, |sun )?",
        layout in 0..6,
    ) {
        let local = OffsetDateTime::from_unix_timestamp(instant + 900 * quarters).unwrap();
        let ((year, month, day), (hour, minute, second)) = (local.to_calendar_date(), local.to_hms());
        let (name, month) = (&month.to_string()[..3], month as u8);
        let time = format!("{hour:02}:{minute:02}:{second:02}");
        let sign = if quarters < 0 { '-' } else { '+' };
        let zone = format!("{sign}{:02}{:02}", quarters.abs() / 4, quarters.abs() % 4 * 15);
        let text = match layout {
            0 => format!("{weekday}{day} {name} {year} {time} {zone}"),
            1 => format!("{weekday}{day:02}-{name}-{:02} {time} {zone}", year % 100),
            2 => format!("{weekday}{name} {day:2} {time} {zone} {year}"),
            3 => format!("{year}.{}.{day} {hour}:{minute}:{second}{zone}", name.to_uppercase()),
            4 => format!("{year}{month:02}{day:02} {time} {zone}"),
            _ => format!("{year}-{month:02}-{day:02}T{time}.5{zone}"),
        };
        prop_assert_eq!(seconds(parse_exact(&text)), Some(instant as u64), "{}", text);
    }

    #[test]
    fn any_text_gives_one_instant_or_none(text in "([0-9]{1,11}|[-+:., Té]|Mar|GMT|Thu){0,14}") {
        prop_assert!(parse_exact(&text).is_none_or(|exact| parse(&text) == Some(exact)));
    }
}
