//! The names of time zones. Several have more than one meaning, and each has the one that curl gives it.

/// Hours east of UTC, and the names for that.
const ZONES: [(i32, &str); 21] = [
    (-12, "IDLW"),
    (-11, "NT"),
    (-10, "AHST CAT HST"),
    (-9, "HDT YST"),
    (-8, "PST YDT"),
    (-7, "MST PDT"),
    (-6, "CST MDT"),
    (-5, "CDT EST"),
    (-4, "AST EDT"),
    (-3, "ADT"),
    (-1, "WAT"),
    (0, "GMT UT UTC WET Z"),
    (1, "BST CET FWT MET MEWT"),
    (2, "CEST EET FST MEST MESZ"),
    (7, "WAST"),
    (8, "CCT WADT"),
    (9, "JST"),
    (10, "EAST GST"),
    (11, "EADT"),
    (12, "IDLE NZST NZT"),
    (13, "NZDT"),
];

/// The military zones of RFC 822, from one hour to twelve.
const WEST: &str = "ABCDEFGHIKLM";
const EAST: &str = "NOPQRSTUVWXY";

pub(super) fn minutes_east(name: &str) -> Option<i32> {
    let name = name.to_ascii_uppercase();
    let named = ZONES.iter().find(|(_, names)| names.split(' ').any(|it| it == name));
    let hours_in =
        |letters: &str| Some(letters.find(&name).filter(|_| name.len() == 1)? as i32 + 1);
    let hours = named.map(|it| it.0).or(hours_in(EAST)).or(hours_in(WEST).map(|hours| -hours))?;
    Some(60 * hours)
}
