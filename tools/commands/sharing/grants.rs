//! `granta grant`, `granta grants` and `granta revoke`.
//!
//! A grant is the server's record that some rights to a file or directory have been given out. Its
//! capability is the secret token that proves it. The server shows that token once, when it makes
//! the grant.

use crate::{
    base::{local_file::create_secret, output::Printer, text::parse_user},
    client::{
        ctl,
        path::{Follow, StorePath},
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{
    capability::Rights,
    control::{Command, Terms, Which, parse_lifetime},
    report::{self, Ticket},
};
use serde::Serialize;
use std::{fs, io::Write, path::PathBuf, time::Duration};

/// Create a capability: a secret token that gives access to one file or directory tree
///
/// Anyone who has the token gets the rights that you choose, until it expires or you revoke it.
/// They pass it to granta with --cap-file, or to another 9P client as the mount's aname. It is
/// shown only once.
#[derive(clap::Args)]
pub(crate) struct Grant {
    /// The file or directory to give access to
    path: StorePath,
    /// r (read), rw (read and write), rg or rwg (may also grant access to others), c (only for
    /// the garbage collector, gcd), or s (only for `fsd --standby`); add h, as in rwh, to allow reading history
    #[arg(long)]
    rights: Rights,
    /// Also allow reading past versions and snapshots; the same as adding h to the rights
    #[arg(long)]
    history: bool,
    /// Expire after this long, such as 2h or 30d, but never later than the capability that you are
    /// using
    #[arg(long, value_name = "DURATION", value_parser = parse_lifetime)]
    expires: Option<Duration>,
    /// Make everyone who uses the capability act as this user, given by name or number
    #[arg(long, value_name = "USER", value_parser = parse_user)]
    uid: Option<u32>,
    /// Make a one-use capability, which works only for the first connection that presents it
    #[arg(long)]
    ticket: bool,
    /// Write the capability to this new file, readable only by you, instead of printing it
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

/// What `grant --json` prints. `capability` is null if it was written to a file.
#[derive(Serialize)]
struct Granted {
    capability: Option<String>,
    #[serde(flatten)]
    grant: report::Grant,
}

impl ServerCommand for Grant {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Any))]
    }

    async fn run(mut self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        self.out.take_if(|out| out.as_os_str() == "-");
        anyhow::ensure!(
            !self.history || self.rights.includes(Rights::READ),
            "--history cannot be combined with --rights c or s, which give no access to files"
        );
        let path = self.path.find(root, Follow::All).await?.path.to_bytes();
        let terms = Terms {
            rights: Rights(self.rights.0 | if self.history { Rights::HISTORY.0 } else { 0 }),
            lifetime: self.expires,
            uid: self.uid,
            is_ticket: self.ticket,
        };
        // Create the file first, so that a bad path does not leave a grant that nobody holds.
        let file = self.out.as_deref().map(create_secret).transpose()?;
        let sent = ctl::call_and_sync(root, &Command::Grant { path, terms }).await;
        let outcome = sent.inspect_err(|_| drop(self.out.as_ref().map(fs::remove_file)));
        let outcome = outcome.with_context(|| format!("cannot grant access to {}", self.path))?;
        let grant = outcome
            .grants
            .and_then(|mut grants| grants.pop())
            .context("the server's reply does not describe the new grant")?;
        let mut granted = Granted {
            capability: outcome.capability,
            grant: report::Grant { path: self.path.to_string(), ..grant },
        };
        let deliver = || {
            if let Some(mut file) = file {
                writeln!(file, "{}", granted.capability.take().unwrap_or_default())?;
                file.sync_all()?;
            }
            printer.show(&granted, |granted| granted.capability.clone().into_iter().collect())
        };
        // Keep only the error's text, since a broken pipe would otherwise count as success.
        deliver().map_err(|error| {
            let id = granted.grant.id;
            anyhow::anyhow!(
                "grant {id} was created, but its capability could not be written ({error}); \
                 cancel it with `granta revoke {id}`"
            )
        })
    }
}

/// List the grants that give access to a path, or to anything below it
///
/// Each line gives a grant's id, rights and path. Pass the id to `granta revoke`. The capabilities
/// themselves cannot be shown again.
#[derive(clap::Args)]
pub(crate) struct Grants {
    /// A file or directory in the store
    #[arg(default_value = "/")]
    path: StorePath,
}

impl ServerCommand for Grants {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Any))]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let path = &self.path;
        let found = path.find(root, Follow::All).await?;
        let sent = ctl::call_and_sync(root, &Command::Grants { path: found.path.to_bytes() }).await;
        let mut grants = sent
            .with_context(|| format!("cannot list the grants of {path}"))?
            .grants
            .unwrap_or_default();
        // The server's paths start with `.`, which stands for the path that we asked about.
        for grant in &mut grants {
            grant.path = match grant.path.strip_prefix('.') {
                Some("") => path.to_string(),
                Some(below) => format!("{}{below}", path.to_string().trim_end_matches('/')),
                None => continue,
            };
        }
        printer.show(&grants, |grants| grants.iter().map(line).collect())
    }
}

fn line(grant: &report::Grant) -> String {
    let notes = [
        grant.parent.map(|parent| format!("from {parent}")),
        grant.uid.map(|uid| format!("as uid {uid}")),
        grant.expires.as_ref().map(|expires| format!("until {expires}")),
        grant.ticket.map(|ticket| {
            if ticket == Ticket::Used { "ticket in use" } else { "unused ticket" }.into()
        }),
    ];
    let notes: String = notes.into_iter().flatten().map(|note| format!("  ({note})")).collect();
    format!("{:<8} {:<4} {}{notes}", grant.id, grant.rights, grant.path)
}

/// Cancel a grant, so that its capability stops working at once
///
/// Any grants that were created with that capability are cancelled too.
#[derive(clap::Args)]
pub(crate) struct Revoke {
    /// The capability, a file that holds it, or the grant's id from `granta grants`
    #[arg(value_name = "CAPABILITY|FILE|ID", value_parser = GrantArgument::parse)]
    grant: GrantArgument,
}

/// The argument of `revoke`.
#[derive(Clone)]
enum GrantArgument {
    /// A grant's id, or its capability.
    Literal(Which),
    /// A local file that holds the capability.
    File(PathBuf),
}

impl GrantArgument {
    fn parse(word: &str) -> anyhow::Result<Self> {
        match Which::parse(word) {
            Ok(grant) => Ok(Self::Literal(grant)),
            Err(_) if fs::exists(word).unwrap_or(true) => Ok(Self::File(word.into())),
            Err(error) => anyhow::bail!("{error}, and no file has that name"),
        }
    }
}

impl ServerCommand for Revoke {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        Vec::new()
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let grant = match self.grant {
            GrantArgument::Literal(grant) => grant,
            GrantArgument::File(file) => Which::Capability(granta_service::read_capability(&file)?),
        };
        ctl::call_and_sync(root, &Command::Revoke { grant })
            .await
            .context("cannot revoke the grant")?;
        let id = match grant {
            Which::Id(id) => id,
            Which::Capability(capability) => capability.claim.grant,
        };
        printer.confirm(&serde_json::json!({ "id": id }))
    }
}
