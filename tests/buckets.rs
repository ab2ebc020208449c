//! The paths `s3:/BUCKET/KEY` and `gs:/BUCKET/KEY`, with their endpoints on loopback.

use crate::support::*;

fn echo(request: &Request) -> Response {
    Response::ok(request.target.clone()).cache("max-age=600")
}

#[test]
fn a_name_in_a_bucket_is_a_key_as_it_is() {
    let (s3, google) = (Origin::new(echo), Origin::new(echo));
    let (s3_url, google_host) = (s3.url(""), google.address.to_string());
    let mount = Mount::with_env(
        &[],
        &[("AWS_ENDPOINT_URL", &s3_url), ("STORAGE_EMULATOR_HOST", &google_host)],
    );
    assert!(mount.stat("s3:/data").unwrap().is_dir() && s3.count() == 0);
    for (path, target) in [
        ("s3:/data/a/b.csv", "/data/a/b.csv"),
        ("s3://my.data/a+b c.csv", "/my.data/a%2Bb%20c.csv"),
        ("s3%3A/data/100%25/why?/%2e%2e/.index", "/data/100%2525/why%3F/%252e%252e/.index"),
        ("gs://data/year=2020/#1", "/data/year%3D2020/%231"),
    ] {
        assert_eq!(mount.text(path), target);
    }
    assert_eq!((s3.count(), google.count()), (3, 1));
    assert_eq!(errno(mount.stat("s3:/.git")), libc::ENOENT);

    let explained = mount.sh("", "$BIN explain --mount $WEB 's3://my.data/a+b c.csv'");
    assert!(explained.contains(&s3.url("my.data/a%2Bb%20c.csv")), "{explained}");
    mount.control("purge", "s3://my.data/*").unwrap();
    mount.text("s3:/my.data/a+b c.csv");
    assert_eq!(s3.count(), 4);
}

#[test]
fn prefetch_takes_a_key() {
    let (mut origin, disk) = (Origin::new(echo), scratch());
    let endpoint = [("AWS_ENDPOINT_URL_S3", &*origin.url(""))];
    stdout_of(bash("$BIN prefetch --disk cache 's3://data/a+b'").envs(endpoint).current_dir(&disk));
    origin.stop();
    let cache = disk.path().join("cache");
    let mount = Mount::with_env(&["--offline", "--disk", cache.to_str().unwrap()], &endpoint);
    assert_eq!(mount.text("s3:/data/a+b"), "/data/a%2Bb");
}

#[test]
fn a_bad_endpoint_is_an_error_that_names_its_variable() {
    let bad = [("AWS_ENDPOINT_URL", "http://me:hunter2@127.0.0.1:1")];
    let mount = Mount::with_env(&["--allow-host", "127.0.0.1"], &bad);
    assert_eq!(errno(mount.stat("s3:/data")), libc::EINVAL);
    mount.assert_explains("$AWS_ENDPOINT_URL is not an http or https URL");
    assert!(!mount.log().contains("hunter2"));
}

/// A proxy on loopback stands in for a store with a host for each region.
#[test]
fn a_buckets_region_is_followed_and_remembered() {
    let proxy = Origin::new(|request| {
        let moved = |region| Response::status(301).header("x-amz-bucket-region", region);
        match request.target.split('/').collect::<Vec<_>>()[2..4] {
            ["s3.store.test", "far.away"] => moved("eu-west-1"),
            [_, "denied"] => moved("ap-east-1"),
            ["s3.eu-west-1.store.test", "circle"] => moved("eu-west-2"),
            [_, "circle"] => moved("eu-west-1"),
            _ => echo(request),
        }
    });
    let env = [("http_proxy", &*proxy.url("")), ("AWS_ENDPOINT_URL", "http://s3.store.test")];
    let mount = Mount::with_env(&["--deny-host", "s3.ap-east-1.store.test"], &env);
    for key in ["a", "b"] {
        let expected = format!("http://s3.eu-west-1.store.test/far.away/{key}");
        assert_eq!(mount.text(&format!("s3:/far.away/{key}")), expected);
    }
    assert_eq!(proxy.count(), 3);
    assert_eq!(mount.text("s3:/near/a"), "http://s3.store.test/near/a");
    assert_eq!(errno(mount.read("s3:/denied/a")), libc::EACCES);
    assert_eq!(errno(mount.read("s3:/circle/a")), libc::ELOOP);
}
