//! Random trees behind random servers. Every copy is the exact tree or fails, and rsync never deletes a
//! file that the server has. Where nothing is at fault, every copy must succeed.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;

const STEMS: [&str; 9] = ["a", "b c", "d+e", "f&g", "why?", "C#", "run:1", "5%", "é"];
const FOLDERS: [&str; 5] = ["sub", "v1.2", "x y", "2", "old.d"];

/// How the pages link to their files and folders.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Links {
    Relative,
    Unescaped,
    FilesElsewhere,
    FilesOnAnotherHost,
    FilesWithQuery,
    FoldersByQuery,
    FoldersByPage,
    WholeTree,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Style {
    Pages { links: Links, has_title: bool },
    WebDav { answer: usize },
    Bucket,
}

/// What goes wrong with one folder or file.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    BotFilter,
    OwnPage,
    Script,
    Status(u16),
    /// Only the listing's last page is refused.
    LastPage,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Sizes {
    True,
    Zero,
    Packed,
}

#[derive(Clone, Debug)]
struct Site {
    files: BTreeMap<String, String>,
    style: Style,
    page_size: usize,
    sizes: Sizes,
    is_cached: bool,
    /// By the path of a file, or of a folder with its slash.
    faults: BTreeMap<String, Fault>,
}

fn pick<T: Copy>(random: &mut Rng, all: &[T]) -> T {
    all[random.usize(..all.len())]
}

fn grow(random: &mut Rng, folder: &str, files: &mut BTreeMap<String, String>) {
    for _ in 0..random.usize(1..5) {
        let path = format!("{folder}{}.{}", pick(random, &STEMS), pick(random, &["txt", "csv"]));
        files.insert(path.clone(), path.repeat(pick(random, &[0, 1, 1, 40, 3000])));
    }
    for _ in 0..random.usize(..3).saturating_sub(folder.matches('/').count() / 2) {
        let below = format!("{folder}{}/", pick(random, &FOLDERS));
        grow(random, &below, files);
    }
}

impl Site {
    fn new(random: &mut Rng) -> Self {
        use Links::*;
        let mut files = BTreeMap::new();
        grow(random, "b/", &mut files);
        grow(random, "b/sub/", &mut files);
        let all = [
            Relative,
            Unescaped,
            FilesElsewhere,
            FilesOnAnotherHost,
            FilesWithQuery,
            FoldersByQuery,
            FoldersByPage,
            WholeTree,
        ];
        let style = match random.usize(..6) {
            0 => Style::Bucket,
            1 => Style::WebDav { answer: random.usize(..webdav::FOLDER_ANSWERS.len()) },
            _ => Style::Pages { links: pick(random, &all), has_title: random.bool() },
        };
        let folder_of = |path: &String| path[..=path.rfind('/').unwrap()].to_owned();
        let mut places =
            BTreeSet::from_iter(files.keys().flat_map(|it| [it.clone(), folder_of(it)]));
        // The folder that the user names may have any page, and is then no folder.
        places.remove("b/");
        let mut faults = BTreeMap::new();
        for _ in 0..pick(random, &[0, 0, 1, 2]) {
            let is_folder = random.usize(..4) > 0;
            let place = random
                .choice(Vec::from_iter(places.iter().filter(|it| it.ends_with('/') == is_folder)));
            let of_folders = [Fault::OwnPage, Fault::Script, Fault::Status(404), Fault::LastPage];
            let of_any = [Fault::BotFilter, Fault::Status(403), Fault::Status(500)];
            let kinds = [&of_any[..], if is_folder { &of_folders } else { &[] }].concat();
            faults.insert(place.unwrap().clone(), pick(random, &kinds));
        }
        let sizes = pick(random, &[Sizes::True, Sizes::Zero, Sizes::Packed]);
        Self {
            files,
            style,
            page_size: pick(random, &[1, 3, 1000]),
            sizes,
            is_cached: random.bool(),
            faults,
        }
    }

    /// The files as the listings describe them.
    fn listed(&self) -> Files {
        let claim = |content: &String| match self.sizes {
            Sizes::True => content.clone(),
            Sizes::Zero => String::new(),
            Sizes::Packed => "?".repeat(gzip(content).len()),
        };
        let files = Files::default();
        self.files.iter().for_each(|(path, content)| files.set(path, &claim(content)));
        files
    }

    fn file(&self, path: &str) -> Option<Response> {
        let content = self.files.get(path)?;
        let file = match self.sizes {
            Sizes::Packed => Response::ok(gzip(content)).header("Content-Encoding", "gzip"),
            _ => Response::ok(content.as_str()),
        };
        Some(self.fault(path, false).unwrap_or(file.header("Last-Modified", MODIFIED)))
    }

    fn fault(&self, path: &str, is_last_of_several: bool) -> Option<Response> {
        Some(match self.faults.get(path)? {
            Fault::BotFilter => challenge(),
            Fault::OwnPage => html("<h1>About these files</h1><a href=a.txt>The first</a>").etag(1),
            Fault::Script => {
                html("<title>Index of /</title><table></table><script>fetch('ls')</script>")
            }
            Fault::Status(status) => Response::status(*status),
            Fault::LastPage => is_last_of_several.then(challenge)?,
        })
    }

    fn respond(&self, request: &Request, other_host: &str) -> Response {
        let (path, query) = parts_of(request);
        let number = query.get("page").map_or(1, |it| it.parse().unwrap());
        let response = match self.style {
            Style::Pages { links, has_title } => {
                let file = match links {
                    Links::FilesElsewhere => path.strip_prefix("store/"),
                    Links::FilesOnAnotherHost => None,
                    Links::FilesWithQuery => query.get("download").map(|_| &path[..]),
                    _ => Some(&path[..]),
                };
                let folder = match links {
                    Links::FoldersByQuery if path == "b/" => {
                        query.get("dir").map_or(path.clone(), |it| format!("{it}/"))
                    }
                    Links::FoldersByPage if path.ends_with("/catalog.html") => {
                        path.replace("catalog.html", "")
                    }
                    Links::FoldersByQuery | Links::FoldersByPage | Links::WholeTree
                        if path != "b/" =>
                    {
                        "none/".into()
                    }
                    _ => path.clone(),
                };
                match file.and_then(|it| self.file(it)) {
                    Some(file) => file,
                    None if path == "b" => Response::redirect("/b/"),
                    None => self.page(&folder, number, (links, has_title), (request, other_host)),
                }
            }
            _ if let Some(file) = self.file(&path) => file,
            Style::WebDav { .. } if request.method == "PROPFIND" => {
                self.members(&path, number, request)
            }
            Style::WebDav { answer } => {
                webdav::respond_with(&self.listed(), request, webdav::FOLDER_ANSWERS[answer])
            }
            Style::Bucket => {
                let folder = query.get("prefix").map(|it| format!("b/{it}"));
                let fault =
                    folder.and_then(|it| self.fault(&it, query.contains_key("continuation-token")));
                fault.unwrap_or_else(|| {
                    s3::PATH_STYLE.in_pages_of(self.page_size).respond(&self.listed(), request)
                })
            }
        };
        if self.is_cached { response } else { response.cache("no-store") }
    }

    /// The paths on one page of a folder's listing, and whether that is the last.
    fn on_page(&self, paths: Vec<String>, number: usize) -> (Vec<String>, bool) {
        let is_last = number * self.page_size >= paths.len();
        (
            paths.into_iter().skip((number - 1) * self.page_size).take(self.page_size).collect(),
            is_last,
        )
    }

    fn children(&self, folder: &str) -> Vec<String> {
        Files::of(self.files.keys()).below(folder).into_iter().map(|it| it.0).collect()
    }

    fn members(&self, folder: &str, number: usize, request: &Request) -> Response {
        let ((paths, is_last), listed) =
            (self.on_page(self.children(folder), number), self.listed());
        listed.0.lock().unwrap().retain(|path, _| {
            paths.iter().any(|it| it == path || (it.ends_with('/') && path.starts_with(it)))
        });
        let response = self
            .fault(folder, is_last && number > 1)
            .unwrap_or_else(|| webdav::respond(&listed, request));
        if is_last {
            response
        } else {
            response.header("Link", format!("<?page={}>; rel=next", number + 1))
        }
    }

    fn page(
        &self,
        folder: &str,
        number: usize,
        (links, has_title): (Links, bool),
        (request, other_host): (&Request, &str),
    ) -> Response {
        let paths = match links {
            _ if !folder.ends_with('/') && !self.children(&format!("{folder}/")).is_empty() => {
                return Response::redirect(&format!("{}/", request.target));
            }
            _ if !folder.ends_with('/') || self.children(folder).is_empty() => {
                return Response::status(404);
            }
            Links::WholeTree => self.files.keys().cloned().collect(),
            _ => self.children(folder),
        };
        let (paths, is_last) = self.on_page(paths, number);
        let row = |path: &String| {
            let (name, whole) = (&path[folder.len()..], encoded(path).replace("%2E", "."));
            let link = match (links, path.ends_with('/')) {
                (Links::Unescaped, _) => name.to_owned(),
                (Links::FilesElsewhere, false) => format!("/store/{whole}"),
                (Links::FilesOnAnotherHost, false) => format!("{other_host}{whole}"),
                (Links::FilesWithQuery, false) => format!("/{whole}?download=1"),
                (Links::FoldersByQuery, true) => format!("?dir={}", whole.trim_end_matches('/')),
                (Links::FoldersByPage, true) => format!("/{whole}catalog.html"),
                _ => format!("/{whole}"),
            };
            (link, name.to_owned())
        };
        let mut page = table(if has_title { "Index of /" } else { "Files" }, paths.iter().map(row));
        if !is_last {
            let start = request.target.split("page=").next().unwrap().trim_end_matches(['?', '&']);
            let separator = if start.contains('?') { "&amp;" } else { "?" };
            page += &format!("<a rel=next href=\"{start}{separator}page={}\">Next</a>", number + 1);
        }
        self.fault(folder, is_last && number > 1).unwrap_or(html(page))
    }
}

#[test]
fn every_copy_is_the_exact_tree_or_fails() {
    let first = setting("COPIES_SEED", 1);
    for seed in first..first + setting("COPIES_SITES", 60) {
        let mut random = Rng::with_seed(seed);
        let (site, real) = (Site::new(&mut random), scratch());
        site.files.iter().for_each(|(path, content)| write_file(real.path().join(path), content));
        let (first_host, second_host) = (site.clone(), site.clone());
        let other = Origin::new(move |it| {
            second_host.file(&parts_of(it).0).unwrap_or(Response::status(404))
        });
        let other_url = other.url("");
        let origin = Origin::new(move |request| first_host.respond(request, &other_url));

        let real = real.path().join("b").display().to_string();
        let sync = format!(
            r#"cp -r {real} copy; touch copy/sub/gone.txt; rsync -r --delete "$SITE/" copy >&2"#
        );
        let mut copiers = [COPIERS[0], COPIERS[1], &sync, COPIERS[3]];
        random.shuffle(&mut copiers);
        let mut mount = Mount::new(&[]);
        for copier in copiers {
            let script = format!(
                "rm -rf copy; if {copier}\nthen echo copied; else echo failed; fi; diff -rq {real} copy || true"
            );
            let outcome = mount.sh(&origin.at("b"), &script);
            let errors = mount.text(".ctl/errors");
            let Site { style, page_size, sizes, faults, .. } = &site;
            let about = format!(
                "COPIES_SEED={seed}: {style:?} {page_size} {sizes:?} {faults:?}\n{copier}\n{outcome}{errors}"
            );
            // Only tarfile takes its sizes from `stat` alone.
            let may_fail = !faults.is_empty() || (copier == COPIERS[3] && *sizes == Sizes::Packed);
            assert!(
                outcome == "copied\n"
                    || (may_fail && outcome.starts_with("failed") && !errors.is_empty()),
                "{about}"
            );
            assert!(
                copier != sync || outcome.lines().skip(1).all(|it| it.ends_with("gone.txt")),
                "{about}"
            );
            if random.bool() {
                mount = Mount::new(&[]);
            }
        }
    }
}
