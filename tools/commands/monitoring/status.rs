//! `granta status`.

use crate::{
    base::{
        output::Printer,
        text::{counted, escape, size},
    },
    client::status,
    session::{
        command::{ServerCommand, execute},
        endpoint::GlobalOptions,
        operands::Operand,
        pair,
    },
};
use granta_client::Node;
use granta_wire::report::FullStatus;

/// Show the store's contents, free space, history and health
///
/// Problems that need your attention are listed last, each with what to do about it. On its Unix socket,
/// a standby shows only its role and how far behind it is.
#[derive(clap::Args)]
pub(crate) struct Status;

impl Status {
    pub(crate) async fn dispatch(self, options: &GlobalOptions) -> anyhow::Result<()> {
        match execute(self, options).await {
            Err(error) if pair::is_inactive(&error) => {
                let pair = pair::read_status(options).await?.ok_or(error)?;
                let lines = [format!("{:<10} {}", "role:", status::pair_summary(&pair))];
                let lines =
                    Vec::from_iter(lines.into_iter().chain(status::pair_problem_line(&pair)));
                options.printer.show(&serde_json::json!({ "pair": pair }), |_| lines)
            }
            shown => shown,
        }
    }
}

impl ServerCommand for Status {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        Vec::new()
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        printer.show(&status::read(root).await?, lines)
    }
}

fn lines(full: &FullStatus) -> Vec<String> {
    let status = &full.status;
    let mut lines = Vec::new();
    let mut row = |label: &str, text: String| lines.push(format!("{label:<10} {text}"));

    let files = counted(status.objects.saturating_sub(status.indices), "file");
    row(
        "objects:",
        format!("{} ({files}, {})", status.objects, counted(status.indices, "directory")),
    );
    row("space:", format!("{} free of {}", size(status.free_bytes), size(status.capacity_bytes)));
    if let Some(free) = full.host_free_bytes.filter(|_| full.host_limited) {
        let (free, image) = (size(free), size(status.size_bytes));
        row(
            "",
            format!(
                "limited by the host's disk, which has {free} free; the image may grow to {image}"
            ),
        );
    }

    if full.saved_bytes > 0 || !matches!(&*full.compression, "off" | "") {
        let pending = if full.compressing { ", and more is being compressed" } else { "" };
        let setting = if full.compression == "off" { "off for /" } else { &full.compression };
        row("compress:", format!("{setting}; {} saved{pending}", size(full.saved_bytes)));
    }

    let oldest = status.oldest_instant.as_ref().map(|time| format!(", back to {time}"));
    let instants = counted(status.instants, "past state");
    row("history:", format!("{instants}{}", oldest.unwrap_or_default()));
    row(
        "",
        format!("{} kept automatically, and freed if space runs short", size(status.history_bytes)),
    );
    row("", format!("{} held by snapshots, clones and `granta keep`", size(status.pinned_bytes)));
    row("retention:", status.ladder.clone());
    row("", describe_retention(&status.ladder));

    row(
        "cache:",
        format!("{} used of {}", size(status.cache_bytes), size(status.cache_limit_bytes)),
    );
    row("clients:", status::client_summary(status));
    full.pair.iter().for_each(|pair| row("role:", status::pair_summary(pair)));
    status::replica_lines(status).for_each(|line| row("image:", line));
    if full.encrypted {
        row("", if status.replicas.len() > 1 { "all encrypted" } else { "encrypted" }.into());
    }
    lines.extend(full.unencrypted_replicas.iter().map(|image| {
        format!(
            "NOT ENCRYPTED: {0}; once an encrypted mirror is current, run `granta mirror remove {0}` \
             and delete it",
            escape(image.as_bytes())
        )
    }));
    lines.extend(status::problem_lines(status));
    lines.extend(full.pair.as_ref().and_then(status::pair_problem_line));
    lines.extend(status::missing_mirrors_line(full));
    lines
}

/// Puts a retention policy into words. For example, `all:1h,1m:1d` gives "keeps every state for 1h,
/// one per 1m for 1d".
fn describe_retention(policy: &str) -> String {
    let tiers = policy.split(',').filter_map(|tier| tier.split_once(':')).map(|(interval, age)| {
        let kept =
            if interval == "all" { "every state".into() } else { format!("one per {interval}") };
        if age == "forever" { format!("{kept} forever") } else { format!("{kept} for {age}") }
    });
    match Vec::from_iter(tiers).join(", ") {
        tiers if tiers.is_empty() => "keeps no automatic history".into(),
        tiers => format!("keeps {tiers}"),
    }
}
