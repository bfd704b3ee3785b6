//! `granta du`.

use crate::{
    base::{
        output::{Printer, with_spinner},
        text::{counted, size},
    },
    client::{
        ctl,
        line::Line,
        path::{Follow, StorePath},
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::past::{Consumer, Usage};

/// How many entries the table shows. The JSON has more.
const ENTRIES_SHOWN: usize = 20;

/// Show what takes the space, and what deleting it would free
///
/// It gives the totals of the present and the past, and then a line for the largest entries of PATH,
/// for each snapshot, and for each fork in PATH. It reads all of the store's metadata, and is for
/// the administrator.
#[derive(clap::Args)]
pub(crate) struct Du {
    /// The directory whose entries and forks are listed
    #[arg(default_value = "/")]
    path: StorePath,
}

impl ServerCommand for Du {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Directory))]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let line = Line::<Usage>::new([self.path.find(root, Follow::All).await?.path.to_bytes()]);
        let usage = with_spinner("measuring", ctl::call(root, &line)).await;
        printer.show(&usage.with_context(|| format!("cannot measure {}", self.path))?, lines)
    }
}

fn lines(usage: &Usage) -> Vec<String> {
    let parts = [(usage.kept_bytes, "keeps"), (usage.cloned_bytes, "clones")];
    let parts = parts.iter().filter(|(bytes, _)| *bytes > 0);
    let parts =
        String::from_iter(parts.map(|(bytes, who)| format!("; {who} need {}", size(*bytes))));
    let mut lines = vec![
        format!("present  {:>10}", size(usage.present_bytes)),
        format!(
            "history  {:>10}  automatic, and given up when space runs short",
            size(usage.history_bytes)
        ),
        format!("pinned   {:>10}  the past that must stay{parts}", size(usage.pinned_bytes)),
    ];
    let is_compressed = usage.saved_bytes > 0;
    lines.extend(is_compressed.then(|| {
        format!("saved    {:>10}  by compression, and not counted above", size(usage.saved_bytes))
    }));
    let mut table =
        |heading: &str, consumers: &[Consumer], more: u64| {
            let has_saving = is_compressed && heading == "PATH";
            let row = |[present, past, frees, saved]: [String; 4], name: &str| {
                let saved = if has_saving { format!("{saved:>10}  ") } else { String::new() };
                format!("{present:>10}  {past:>10}  {frees:>14}  {saved}{name}")
            };
            if !consumers.is_empty() {
                lines.extend([
                    String::new(),
                    row(["PRESENT", "PAST", "DELETING FREES", "SAVED"].map(String::from), heading),
                ]);
            }
            let sizes = |it: &Consumer| {
                [it.present_bytes, it.past_bytes, it.frees_bytes, it.saved_bytes].map(size)
            };
            lines.extend(consumers.iter().map(|consumer| row(sizes(consumer), &consumer.name)));
            lines.extend((more > 0).then(|| {
                row(Default::default(), &format!("and {}", counted(more, "smaller entry")))
            }));
        };
    let (shown, rest) = usage.entries.split_at(usage.entries.len().min(ENTRIES_SHOWN));
    table("PATH", shown, usage.omitted + rest.len() as u64);
    table("SNAPSHOT", &usage.snapshots, 0);
    table("FORK", &usage.forks, 0);
    lines
}
