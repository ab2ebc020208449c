//! Damage, crashes, and disks that are full or read-only: never a wrong byte.
//!
//! `KILLS=200` gives a longer run of crashes, and `KILL_SEED` another one.

use std::os::unix::fs::FileExt;

use crate::disk::{read_everything, site};
use crate::support::*;

#[test]
fn a_damaged_file_is_a_miss_and_is_cleaned_up() {
    let origin = Origin::new(site);
    let flip = r#"/usr/bin/python3 -c 'import sys
for name in sys.argv[2:]:
    data = bytearray(open(name, "rb").read()); data[int(sys.argv[1])] ^= 1; open(name, "wb").write(data)'"#;
    for damage in [
        &format!("{flip} 0 *.entries/*"),
        &format!("{flip} -30 *.entries/*"),
        "truncate -s -1 *.entries/*",
        "truncate -s 0 *.entries/* webcachefs.format",
        "rm *.entries/*",
        r#"cp "$(ls -S *.entries/* | tail -1)" one; for file in *.entries/*; do cp one $file; done; rm one"#,
    ] {
        let cache = scratch();
        let mount = Mount::on_disk(&cache, &[]);
        read_everything(&mount, &origin);
        mount.stop();
        sh_in(&cache, damage);

        let mount = Mount::on_disk(&cache, &[]);
        read_everything(&mount, &origin);
        assert!(mount.count("disk_hits") <= 1, "{damage}");
        mount.stop();
        assert!(sh_in(&cache, "$BIN cache verify .").ends_with("are sound\n"), "{damage}");
    }
}

#[test]
fn a_damaged_block_is_fetched_again_and_verify_finds_it() {
    let (origin, cache) = (Origin::new(site), scratch());
    sh_in(&cache, &format!("$BIN prefetch --disk . {}", origin.url("large.bin")));
    let script = r#"hurt() { printf x | dd of="$(ls *.entries/*.$1)" bs=1 seek=5 conv=notrunc status=none; }
        hurt 7; $BIN cache verify . 2>&1 | cut -d: -f2 || echo failed; $BIN cache verify .; hurt 9"#;
    let expected = " its body fails its checksum; removed\n 1 of 161 entries were damaged\nfailed\nall 160 entries are sound\n";
    assert_eq!(sh_in(&cache, script), expected);
    let mount = Mount::on_disk(&cache, &[]);
    assert!(mount.read(&origin.at("large.bin")).unwrap() == pattern(1, 0, 40 * MIB));
    assert_eq!(mount.count("origin_bytes"), 2 * 256 * KIB as u64);
    mount.assert_explains("counts as a miss: its body fails its checksum");
}

#[test]
fn a_damaged_index_is_rebuilt() {
    let (origin, cache) = (Origin::new(site), scratch());
    let mount = Mount::on_disk(&cache, &[]);
    read_everything(&mount, &origin);
    mount.stop();
    let info = sh_in(&cache, "$BIN cache info . | grep -v allocated");
    for damage in [
        "rm *.index",
        "head -c 9999 /dev/urandom >webcachefs.index",
        "truncate -s 200 *.index",
        "sed -i s/200/404/ *.index",
    ] {
        sh_in(&cache, damage);
        let mount = Mount::on_disk(&cache, &["--offline"]);
        read_everything(&mount, &origin);
        assert!(
            info.contains(&format!("used_bytes {}\n", mount.count("disk_used_bytes"))),
            "{damage}"
        );
        mount.stop();
    }
}

#[test]
fn a_full_or_read_only_disk_leaves_memory_alone_and_readers_notice_nothing() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/large" => Response::pattern(1, 50 * MIB).etag(1).part(request.range()),
        _ => Response::pattern(1, 300 * KIB),
    });
    let script = format!(
        r#"S=web/{}; mkdir disk; mount -t tmpfs -o size=1m disk disk
        complains() {{ until grep -q "$1" web/.ctl/errors; do sleep 0.05; done; echo complained; }}
        read_all() {{ for name in $(seq 9) large; do cmp $S$name <(curl -s {}$name); done; }}
        $BIN mount web --disk disk/cache; read_all; complains 'No space left'; $BIN unmount web
        $BIN cache verify disk/cache >/dev/null
        mount -o remount,ro disk
        $BIN mount web --disk disk/cache; read_all; complains 'Read-only'
        grep -c 'disk_hits [1-9]' web/.ctl/stats; $BIN unmount web
        $BIN mount web --disk disk/new; read_all; complains 'Read-only'"#,
        origin.at(""),
        origin.url("")
    );
    assert_eq!(in_namespaces(&[], &script), "complained\ncomplained\n1\ncomplained\n");
}

#[test]
fn what_is_crowded_out_of_memory_goes_back_there_when_the_temporary_disk_is_full() {
    let origin = Origin::new(|request| match request.target.starts_with("/large") {
        true => Response::pattern(1, 50 * MIB).etag(1).part(request.range()),
        false => Response::pattern(1, 2 * MIB),
    });
    let script = format!(
        r#"mkdir tmp; mount -t tmpfs -o size=1300k tmp tmp; TMPDIR=$PWD/tmp $BIN mount web --capacity 1M
        curl -s {} >expected
        for name in whole{{1..20}} large{{1..200}}; do
          exec {{held}}<web/{}$name.bin; cmp -n 2M expected - <&$held
        done
        df --output=pcent tmp | tail -1 | xargs"#,
        origin.url("whole"),
        origin.at("")
    );
    assert_ne!(in_namespaces(&[], &script), "0%\n", "temporary files were never tried");
}

/// Names end in their seed. Some are large, and some are replaced by the same bytes on each read.
fn size_of(seed: u64) -> usize {
    [10, 5000, 300 * KIB, 2 * MIB, 40, 20 * MIB][seed as usize % 6]
}

#[test]
fn after_a_kill_at_any_moment_all_that_was_stored_is_there() {
    let origin = Origin::new(|request| {
        let seed: u64 = request.target[1..].parse().unwrap();
        let response = Response::pattern(seed, size_of(seed)).cache(if seed % 6 == 4 {
            "no-cache"
        } else {
            "max-age=9999"
        });
        if seed % 6 == 5 { response.etag(1).part(request.range()) } else { response }
    });
    let (cache, mut rng) = (scratch(), fastrand::Rng::with_seed(setting("KILL_SEED", 1)));
    let entries = cache.path().join("webcachefs.entries");
    let on_disk = || {
        std::fs::read_dir(&entries)
            .unwrap()
            .map(|it| it.unwrap().file_name())
            .collect::<std::collections::HashSet<_>>()
    };
    // `None` when the read fails, as it does after the kill, or offline for what was not stored.
    let check = |mount: &Mount, seed: u64, rng: &mut fastrand::Rng| {
        let file = std::fs::File::open(mount.path(&origin.at(&seed.to_string()))).ok()?;
        let offset = if seed % 6 == 5 { rng.u64(..19 * MIB as u64) } else { 0 };
        let mut bytes = vec![0; if seed % 6 == 5 { 100 } else { size_of(seed) }];
        file.read_exact_at(&mut bytes, offset).ok()?;
        assert!(bytes == pattern(seed, offset, bytes.len()), "{seed}");
        Some(())
    };
    for round in 0..setting("KILLS", 15) {
        let mount = Mount::on_disk(&cache, &["--capacity", "4M"]);
        let before_kill = std::thread::scope(|scope| {
            for mut rng in [(); 4].map(|()| rng.fork()) {
                let (mount, check) = (&mount, &check);
                scope.spawn(move || while check(mount, rng.u64(..60), &mut rng).is_some() {});
            }
            sleep_ms(rng.u64(..250));
            let listed = on_disk();
            nix::sys::signal::kill(
                nix::unistd::Pid::from_raw(mount.daemon.id() as i32),
                nix::sys::signal::SIGKILL,
            )
            .unwrap();
            listed
        });
        drop(mount);

        let after_kill = on_disk();
        assert!(before_kill.is_subset(&after_kill), "round {round}");
        assert_eq!(
            sh_in(&cache, "$BIN cache verify ."),
            format!("all {} entries are sound\n", after_kill.len())
        );
        let mount = Mount::on_disk(&cache, &["--offline"]);
        assert_eq!(mount.count("disk_entries"), after_kill.len() as u64);
        for seed in
            mount.list(&origin.at("")).unwrap_or_default().iter().map(|name| name.parse().unwrap())
        {
            assert!(
                check(&mount, seed, &mut rng).is_some() || seed % 6 == 5,
                "round {round}: {seed}"
            );
        }
        // So that the next round has something to write.
        (0..30)
            .for_each(|_| mount.control("purge", &origin.url(&rng.u64(..60).to_string())).unwrap());
    }
}

#[test]
fn a_revalidation_on_a_full_disk_keeps_the_entry() {
    let origin = Origin::new(site);
    let script = format!(
        r#"mkdir disk; mount -t tmpfs -o size=1m disk disk
        $BIN mount web --disk disk/cache; cat web/{0}; $BIN unmount web
        cat /dev/zero >disk/filler 2>/dev/null || true
        $BIN mount web --disk disk/cache; cat web/{0}; $BIN unmount web
        $BIN mount web --disk disk/cache --offline; cat web/{0}"#,
        origin.at("expired")
    );
    assert_eq!((in_namespaces(&[], &script), origin.count()), ("oldoldold".to_owned(), 2));
}
