//! `granta forks`.

use crate::{
    base::{
        output::{Printer, with_spinner},
        text::size,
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
use granta_wire::changes::{Fork, Forks};

/// List forks, with the origin, age, number of changes and space of each
#[derive(clap::Args)]
pub(crate) struct List {
    /// List only the forks that are in this directory, or were made from a directory in it
    #[arg(default_value = "/")]
    path: StorePath,
}

impl ServerCommand for List {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Directory))]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let line = Line::<Forks>::new([self.path.find(root, Follow::All).await?.path.to_bytes()]);
        let listed = with_spinner("counting changes", ctl::call(root, &line)).await;
        let forks =
            listed.with_context(|| format!("cannot list the forks of {}", self.path))?.forks;
        printer.show(&forks, |forks| table(forks))
    }
}

/// An age in its largest whole unit, such as `3h`.
fn age(seconds: u64) -> String {
    let units = [(86_400, 'd'), (3600, 'h'), (60, 'm')];
    let (length, unit) =
        units.into_iter().find(|(length, _)| seconds >= *length).unwrap_or((1, 's'));
    format!("{}{unit}", seconds / length)
}

fn table(forks: &[Fork]) -> Vec<String> {
    let or_dash = |text: Option<String>| text.unwrap_or("-".into());
    let heading = (!forks.is_empty())
        .then(|| ["FORK", "ORIGIN", "AGE", "CHANGES", "SPACE"].map(String::from));
    let rows = Vec::from_iter(heading.into_iter().chain(forks.iter().map(|fork| {
        let changes = fork.changes.map(|count| count.to_string());
        [
            fork.path.clone(),
            or_dash(fork.origin.clone()),
            age(fork.age_seconds),
            or_dash(changes),
            or_dash(fork.bytes.map(size)),
        ]
    })));
    let [paths, origins] =
        [0, 1].map(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |[path, origin, age, changes, space]: [String; 5]| {
        format!("{path:paths$}  {origin:origins$}  {age:>4}  {changes:>7}  {space:>10}")
    };
    rows.into_iter().map(line).collect()
}
