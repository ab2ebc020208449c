//! One fault at a time, of those that nginx cannot be made to show.

use std::os::unix::fs::FileExt;

use super::content::{Version, noise};
use super::quirky::{Head, Link, Quirks, Ranges, Validators};
use super::reading::{Reading, WAYS, Way, assert_reads, curl};
use super::{LARGE, MEDIUM};
use crate::support::*;

/// Each read has a new mount and a new server, so that none gains from what another has taught.
#[track_caller]
fn assert_readable(quirks: Quirks) {
    println!("{quirks:?}");
    let origin = quirks.serve(MIB);
    assert!(curl(&origin.url("a.bin")).unwrap() == noise()[..MIB], "curl gets the file");
    for (way, size) in [
        (Way::InOrder, MEDIUM),
        (Way::StatFirst, MEDIUM),
        (Way::TailFirst, MEDIUM),
        (Way::InOrder, LARGE),
        (Way::Scattered, LARGE),
    ] {
        let origin = quirks.serve(size);
        assert_reads(&Mount::new(&[]), &origin.at("a.bin"), way, size);
    }
}

/// One test for each line, so that a fault which is not handled hides no other.
macro_rules! readable {
    ($($name:ident: $($field:ident = $value:expr),+;)+) => {$(
        #[test]
        fn $name() {
            assert_readable(Quirks { $($field: $value,)+ ..Quirks::default() });
        }
    )+};
}

readable! {
    ranges_get_400: ranges = Ranges::Refused(400);
    ranges_get_403: ranges = Ranges::Refused(403);
    ranges_get_404: ranges = Ranges::Refused(404);
    ranges_get_416: ranges = Ranges::Refused(416);
    ranges_get_500: ranges = Ranges::Refused(500);
    every_third_range_gets_500: ranges = Ranges::SometimesRefused(500);
    ranges_work_at_first_and_then_get_403: ranges = Ranges::RefusedLater(403);
    ranges_are_hung_up_on: ranges = Ranges::HungUpOn;
    ranges_end_after_their_headers: ranges = Ranges::Empty;
    every_third_range_is_cut: ranges = Ranges::SometimesCut;
    ranges_get_an_error_page_with_200: ranges = Ranges::ErrorPage;
    only_ranges_are_gzipped: ranges = Ranges::Gzipped;
    ranges_give_no_total: ranges = Ranges::WithoutTotal;
    ranges_give_no_content_range: ranges = Ranges::WithoutContentRange;
    ranges_all_start_at_zero: ranges = Ranges::FromTheStart;
    the_tag_is_weak_only_on_ranges: validators = Validators::WeakTagOnRanges;
    the_tag_has_no_quotes: validators = Validators::UnquotedTag;
    the_date_is_always_now: validators = Validators::DateIsNow;
    the_date_is_always_now_beside_a_strong_tag: validators = Validators::TagAndDateIsNow;
    the_tag_changes_with_every_response: validators = Validators::NewTagEachTime;
    nodes_agree_on_the_date_alone: validators = Validators::TagOfEachNode;
    nodes_differ_and_ignore_if_range: validators = Validators::OfEachNode, ignores_if_range = true;
    head_says_that_it_is_empty: head = Head::Length(0);
    head_gives_too_short_a_length: head = Head::Length(9 * MIB);
    head_gives_too_long_a_length: head = Head::Length(200 * MIB);
    a_signed_redirect_works_once: signed_for = Some(1);
    a_signed_redirect_expires_midway: signed_for = Some(3);
    a_link_works_once_and_redirects: link = Link::Once(410), signed_for = Some(1000);
}

/// A `stat` by any program but `cp` is a HEAD, which would use up such a redirect.
#[test]
fn a_link_works_once_and_so_does_its_redirect() {
    let quirks = Quirks { link: Link::Once(410), signed_for: Some(1), ..Quirks::default() };
    for way in [Way::InOrder, Way::TailFirst, Way::Scattered] {
        assert_reads(&Mount::new(&[]), &quirks.serve(LARGE).at("a.bin"), way, LARGE);
    }
    let (origin, mount) = (quirks.serve(MEDIUM), Mount::new(&[]));
    mount.sh(&origin.at("a.bin"), r#"cp "$SITE" copy"#);
    assert!(std::fs::read(mount.scratch.path().join("copy")).unwrap() == noise()[..MEDIUM]);
}

#[test]
fn a_stat_does_not_use_up_a_link_with_a_query_whose_server_refuses_head() {
    let origin = Origin::new(|request| match (request.method.as_str(), request.nth) {
        ("HEAD", _) => Response::status(403),
        (_, 1) => Response::ok(&noise()[..MEDIUM]).etag(1).part(request.range()),
        _ => Response::status(410),
    });
    assert_reads(&Mount::new(&[]), &origin.at("a.bin?token=1"), Way::StatFirst, MEDIUM);
}

#[test]
fn a_page_in_the_place_of_the_first_range_of_a_huge_file_is_not_taken_for_it() {
    let origin = Origin::new(|request| match request.range() {
        Some(_) => Response::typed("text/html", "<p>Blocked"),
        None => Response::pattern(1, 1 << 30).etag(1).part(None),
    });
    let size = Mount::new(&[]).sh(&origin.at("a.bin"), r#"stat "$SITE" >&2; wc -c <"$SITE""#);
    assert_eq!(size, format!("{}\n", 1 << 30));
}

#[test]
fn a_host_that_has_failed_at_ranges_is_not_asked_for_those_of_the_next_file() {
    let refusals = [400, 403, 416].map(Ranges::Refused);
    for ranges in refusals.into_iter().chain([Ranges::HungUpOn, Ranges::ErrorPage]) {
        let (origin, mount) =
            (Quirks { ranges, ..Quirks::default() }.serve(LARGE), Mount::new(&[]));
        let asked_of = |target: &str| {
            origin
                .requests()
                .iter()
                .filter(|it| it.target == target && it.range().is_some())
                .count()
        };
        assert_reads(&mount, &origin.at("first.bin"), Way::TailFirst, LARGE);
        assert!(asked_of("/first.bin") > 0, "{ranges:?}: a range is the way to the tail");
        assert_reads(&mount, &origin.at("second.bin"), Way::InOrder, LARGE);
        assert_eq!(asked_of("/second.bin"), 0, "{ranges:?}");
    }
}

/// Whatever lets the mount read from nodes that disagree must not let a real change through.
#[test]
fn a_change_is_not_taken_for_nodes_that_disagree() {
    let old = Version::first(MEDIUM);
    // Only the last bytes differ, so that no sample from elsewhere shows the change.
    let late = Version { size: MEDIUM, differs_from: MEDIUM - 100 };
    let longer = Version { size: MEDIUM + MIB, differs_from: MEDIUM / 2 };
    let other = Version { size: MEDIUM, differs_from: 0 };
    for validators in [Validators::Sound, Validators::OfEachNode, Validators::NewTagEachTime] {
        for (new, way) in [late, longer, other].into_iter().flat_map(|it| WAYS.map(|way| (it, way)))
        {
            let quirks = Quirks { validators, change: Some((1, new)), ..Quirks::default() };
            let (origin, mount) = (quirks.serve(MEDIUM), Mount::new(&[]));
            let reading = Reading::of(&mount.path(&origin.at("a.bin")), way);
            let differences = [old, new].map(|version| reading.difference_from(version));
            assert!(differences.contains(&None), "{way:?} on {quirks:?}: {differences:?}");
        }
    }
}

#[test]
fn a_stream_that_is_cut_after_its_reader_has_left_is_not_asked_for_again() {
    let (gate, mount) = (Gate::default(), Mount::new(&[]));
    let origin = Origin::new(move |request| match request.nth {
        0 => Response::ok(&noise()[..MEDIUM]).etag(1).stall_after(200_000, &gate),
        _ => Response::ok(&noise()[..MEDIUM]).etag(1),
    });
    mount.sh(&origin.at("a.bin"), r#"head -c1 "$SITE" >head"#);
    origin.hang_up();
    sleep_ms(500);
    assert!(origin.count() <= 2, "{}", origin.count());
    assert_reads(&mount, &origin.at("a.bin"), Way::InOrder, MEDIUM);
}

#[test]
fn bytes_that_were_kept_from_a_second_response_must_be_repeated_by_a_third() {
    // The versions differ in two bytes only, which are read last.
    let origin = Origin::new(|request| {
        let mut body = noise()[..MEDIUM].to_vec();
        let version = if request.nth < 2 { 0 } else { request.nth as u8 };
        body[5 * MIB] = version;
        body[15 * MIB] = version;
        let response = Response::ok(body).etag(version);
        match request.range() {
            None if request.nth == 0 => response.part(None).cut_after(MIB),
            Some(range) if request.nth == 1 => response.part(Some(range)),
            Some(_) => Response::status(501),
            None if request.nth < 4 => response.cut_after(13 * MIB),
            None => response,
        }
    });
    let mount = Mount::new(&[]);
    let file = mount.open(&origin.at("a.bin"));
    let byte_at = |offset: usize| {
        let mut byte = [0];
        file.read_exact_at(&mut byte, offset as u64).ok().map(|()| byte[0])
    };
    assert!(byte_at(10 * MIB + 9).is_some() && byte_at(11 * MIB + 9).is_some());
    let (late, early) = (byte_at(15 * MIB), byte_at(5 * MIB));
    assert!(early.is_some() && late.is_none_or(|late| Some(late) == early), "{early:?} {late:?}");
}
