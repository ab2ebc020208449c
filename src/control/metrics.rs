//! The figures of `stats` in Prometheus's text format. No URL or host appears in it.

use super::reports::{self, Figure};
use crate::engine::{Engine, LATENCY_BOUNDS};

/// `samples` pairs what follows the name with the value.
fn family(name: &str, kind: &str, about: &str, samples: &[(String, String)]) -> String {
    let name = format!("webcachefs_{name}");
    let lines = samples.iter().map(|(suffix, value)| format!("{name}{suffix} {value}\n"));
    format!("# HELP {name} {about}.\n# TYPE {name} {kind}\n{}", lines.collect::<String>())
}

pub(super) fn render(engine: &Engine) -> String {
    let (policy, figures, stats) = reports::snapshot(engine);
    let label = format!("{{policy=\"{policy}\"}}");
    let mut text = family("policy_info", "gauge", "The eviction policy", &[(label, "1".into())]);

    // The histogram gives the mean, in the base unit that Prometheus asks for.
    for Figure { name, value, only_grows, about } in figures {
        let (suffix, kind) = if only_grows { ("_total", "counter") } else { ("", "gauge") };
        if !name.ends_with("_ms") {
            text += &family(&format!("{name}{suffix}"), kind, about, &[(String::new(), value)]);
        }
    }

    let bounds = LATENCY_BOUNDS.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
    let counts = stats.opens_within.into_iter().chain([stats.requests()]);
    let mut samples: Vec<(String, String)> = (bounds.zip(counts))
        .map(|(bound, count)| (format!("_bucket{{le=\"{bound}\"}}"), count.to_string()))
        .collect();
    samples.push(("_sum".to_owned(), stats.waited.as_secs_f64().to_string()));
    samples.push(("_count".to_owned(), stats.requests().to_string()));
    text + &family("access_seconds", "histogram", "How long opens waited", &samples)
}
