//! The recipes of docs/logins.md, as they stand there.

use super::cookies::SignOn;
use super::servers::Scripted;
use crate::support::*;

/// The script below a heading, with each `NAME.example.com` replaced by a server of ours.
fn recipe(heading: &str, hosts: &[(&str, &str)]) -> String {
    let page = include_str!("../../docs/logins.md");
    let section = page.split_once(&format!("\n## {heading}\n")).unwrap().1;
    let script = section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0.to_owned();
    let script = hosts
        .iter()
        .fold(script, |it, (name, host)| it.replace(&format!("{name}.example.com"), host));
    assert!(!script.contains("example."), "a recipe would leave loopback");
    script
}

fn run(setup: &str, recipe: &str) -> String {
    in_namespaces(&[], &format!("export HOME=$DIR PATH=$DIR:$PATH\n{setup}\n{recipe}"))
}

#[test]
fn the_recipes_for_passwords_work() {
    let it = SignOn::new("no-store");
    let (data, login) = (it.data.address.to_string(), it.login.address.to_string());
    assert_eq!(
        run("", &recipe("Single sign-on", &[("data", &data), ("login", &login)])),
        "40960\n"
    );

    let apache = Scripted::apache_with_digest("echo report >site/report.csv", "");
    assert_eq!(run("", &recipe("A password", &[("files", &apache.host())])), "report\n");
}

#[test]
fn the_recipes_for_cookies_and_tokens_work() {
    let origin = Origin::new(|request| match (request.method.as_str(), request.target.as_str()) {
        ("POST", _) => Response::ok("").header("Set-Cookie", "session=1; HttpOnly"),
        (_, "/export.csv") => Response::ok(request.header("cookie").unwrap()),
        _ => Response::ok(request.header("authorization").unwrap()),
    });
    let host = origin.address.to_string();
    assert_eq!(run("", &recipe("Cookies", &[("wiki", &host)])), "session=1");
    assert_eq!(run("export API_TOKEN=1", &recipe("A token", &[("api", &host)])), "Bearer 1");
    let tool = "printf '#!/bin/sh\necho 2' >print-token; chmod +x print-token";
    assert_eq!(run(tool, &recipe("A token that expires", &[("api", &host)])), "Bearer 2");
    assert_eq!(run("", &recipe("Changing a login while mounted", &[("api", &host)])), "Bearer new");
}

#[test]
fn the_recipe_for_certificates_works() {
    let (site, certificates) = (scratch(), Certificates::new());
    let ca = certificates.file("ca.pem");
    let ask = format!(
        "ssl_client_certificate {ca}; ssl_verify_client on; location / {{ return 200 in; }}"
    );
    let nginx = Server::nginx_tls(site.path(), &certificates, &ask);
    let setup = format!("cp {ca} {}.* .", certificates.file("client"));
    assert_eq!(run(&setup, &recipe("Certificates", &[("nas", &nginx.host())])), "in");
}
