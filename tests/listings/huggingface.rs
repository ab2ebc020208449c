//! A mirror of Hugging Face, written from the documentation of the Hub's API.

use super::*;

const MODEL: &str = "org/model/resolve/main/";

/// It sends four entries in a page. The links to further pages name `link_host`, if there is one.
pub fn respond(files: &Files, request: &Request, link_host: Option<String>) -> Response {
    let (target, query) = (request.target.split('?').next().unwrap(), parts_of(request).1);
    let not_found =
        || Response::typed("application/json", r#"{"error":"Entry not found"}"#).with_status(404);
    let Some((repository, rest)) =
        target.strip_prefix("/api/").and_then(|it| it.split_once("/tree/"))
    else {
        return files.response(&parts_of(request).0, request).unwrap_or_else(not_found);
    };
    let (revision, folder) =
        rest.split_once('/').map_or((rest, String::new()), |(it, path)| (it, decoded(path) + "/"));
    let root =
        format!("{}/resolve/{}/", repository.trim_start_matches("models/"), decoded(revision));
    let entries = files.below(&format!("{root}{folder}"));
    let start: usize = query.get("cursor").map_or(0, |it| it.parse().unwrap());
    let page = entries.iter().skip(start).take(4).map(|(path, size)| {
        let path = path[root.len()..].trim_end_matches('/');
        match size {
            None => serde_json::json!({"type": "directory", "oid": "1", "size": 0, "path": path}),
            Some(size) if path.ends_with(".safetensors") => serde_json::json!(
                {"type": "file", "oid": "1", "size": 135, "path": path, "lfs": {"size": size, "pointerSize": 135}}
            ),
            Some(size) => serde_json::json!({"type": "file", "oid": "1", "size": size, "path": path}),
        }
    });
    let response =
        Response::typed("application/json", serde_json::to_vec(&Vec::from_iter(page)).unwrap());
    let host = link_host.unwrap_or(request.header("host").unwrap().to_owned());
    match entries.len() {
        0 => not_found(),
        count if count <= start + 4 => response,
        _ => response.header(
            "Link",
            format!(r#"<http://{host}{target}?cursor={:020}>; rel="next""#, start + 4),
        ),
    }
}

pub fn serve(files: &Files) -> Origin {
    let files = files.clone();
    Origin::new(move |request| respond(&files, request, None))
}

#[test]
fn models_datasets_and_spaces_list_at_any_revision() {
    let roots = [
        MODEL,
        "gpt/resolve/v1.0/",
        "datasets/org/d/resolve/refs/convert/parquet/",
        "spaces/org/s/resolve/a/b/",
    ];
    for root in roots {
        let origin = serve(&small_tree(root));
        let site = origin.at(&root.replace("a/b", "a%2Fb"));
        let script = r#"test -d "$SITE/c"; test ! -e "$SITE/none"; cp -r "$SITE" copy; find copy -type f | wc -l; cat copy/f/z.txt"#;
        assert_eq!(Mount::new(&[]).sh(&site, script), format!("36\n{root}f/z.txt"));
    }
}

#[test]
fn large_files_have_their_true_sizes_and_the_login_stays_on_the_host() {
    let weights = "w".repeat(300_000);
    let files = Files::of((0..6).map(|number| format!("{MODEL}{number}.json")));
    files.set(&format!("{MODEL}model.safetensors"), &weights);
    let other = Origin::new(move |_| Response::ok(weights.clone()));
    let (cdn, link_host) = (other.url("blob?Signature=s"), other.address.to_string());
    let hub = Origin::new(move |request| match request.header("authorization") {
        Some("Bearer t") if request.target.ends_with(".safetensors") => Response::redirect(&cdn),
        Some("Bearer t") => respond(&files, request, Some(link_host.clone())),
        _ => Response::status(401),
    });
    let mount = mount_with(&hub, r#"headers = { Authorization = "Bearer t" }"#, &[]);
    let script = r#"ls "$SITE" | wc -l; stat -c %s "$SITE/model.safetensors""#;
    assert_eq!(mount.sh(&hub.at(MODEL), script), "7\n300000\n");
    assert_eq!(other.count(), 0);
    assert_eq!(mount.read(&hub.at(&format!("{MODEL}model.safetensors"))).unwrap().len(), 300_000);
    assert_eq!(other.log(), ["GET /blob?Signature=s"]);
    assert_eq!(other.requests()[0].header("authorization"), None);
}

#[test]
fn a_page_that_is_refused_fails_the_listing() {
    let files = small_tree(MODEL);
    let origin = Origin::new(move |request| match request.target.contains("cursor") {
        true => Response::status(401),
        false => respond(&files, request, None),
    });
    assert_eq!(errno(Mount::new(&[]).list(&origin.at(MODEL))), libc::EIO);
}

#[test]
fn look_ahead_works_in_a_repository() {
    assert_looks_ahead(&serve(&small_tree(MODEL)), MODEL, "tree/main/d?cursor");
}

#[test]
fn listings_are_stored_purged_and_replayed_with_their_links() {
    let files = small_tree(MODEL);
    assert_is_stored(&serve(&files), MODEL, &files);
}
