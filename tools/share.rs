//! Grants and quotas.

use crate::{
    control::send,
    path::{Follow, StorePath},
    print::{Printer, size},
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{
    capability::Rights,
    control::{Command, DIRECTORY, Limit, Terms, Which, parse_lifetime},
    report::{Grant, Quota, Ticket},
};
use serde::Serialize;
use std::{fs, io::Write, os::unix::fs::OpenOptionsExt, path::PathBuf, time::Duration};

#[derive(clap::Args)]
pub struct GrantArgs {
    pub path: StorePath,
    /// r, rw, rg or rwg, where g may grant further; or c, for gcd
    #[arg(long)]
    rights: Rights,
    /// Let its holders see history too; the same as h after the rights
    #[arg(long)]
    history: bool,
    /// End the grant after this long, or with its maker's if that is sooner
    #[arg(long, value_name = "DURATION", value_parser = parse_lifetime)]
    expires: Option<Duration>,
    /// Make every user act as this one
    #[arg(long, value_name = "USER", value_parser = parse_user)]
    uid: Option<u32>,
    /// Let only the first connection that presents it use it
    #[arg(long)]
    ticket: bool,
    /// Write the capability to this new, private file instead of printing it
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct QuotaArgs {
    pub path: StorePath,
    /// A size, or `none`
    #[arg(long, value_name = "SIZE", value_parser = Limit::bytes)]
    bytes: Option<Limit>,
    /// A number of files and directories, or `none`
    #[arg(long, value_name = "NUMBER", value_parser = Limit::objects)]
    objects: Option<Limit>,
}

fn parse_user(text: &str) -> anyhow::Result<u32> {
    text.parse()
        .or_else(|_| Ok(nix::unistd::User::from_name(text)?.context("no such user")?.uid.as_raw()))
}

#[derive(Serialize)]
struct Granted {
    capability: Option<String>,
    #[serde(flatten)]
    grant: Grant,
}

pub async fn grant(root: &Node, printer: Printer, mut args: GrantArgs) -> anyhow::Result<()> {
    args.out.take_if(|out| out.as_os_str() == "-");
    anyhow::ensure!(
        !args.history || args.rights != Rights::COLLECT,
        "the collector's capability cannot see history"
    );
    let path = args.path.find(root, Follow::All).await?.path.to_bytes();
    let terms = Terms {
        rights: Rights(args.rights.0 | if args.history { Rights::HISTORY.0 } else { 0 }),
        lifetime: args.expires,
        uid: args.uid,
        is_ticket: args.ticket,
    };
    let create = |out: &PathBuf| {
        let file = fs::File::options().write(true).create_new(true).mode(0o600).open(out);
        file.with_context(|| format!("cannot make {}", out.display()))
    };
    let file = args.out.as_ref().map(create).transpose()?;
    let sent = send(root, &Command::Grant { path, terms }).await;
    let outcome = sent.inspect_err(|_| drop(args.out.as_ref().map(fs::remove_file)));
    let outcome = outcome.with_context(|| format!("cannot grant {}", args.path))?;
    let grant =
        outcome.grants.and_then(|mut grants| grants.pop()).context("the server made no grant")?;
    let mut granted = Granted {
        capability: outcome.capability,
        grant: Grant { path: args.path.to_string(), ..grant },
    };
    let deliver = || {
        if let Some(mut file) = file {
            writeln!(file, "{}", granted.capability.take().unwrap_or_default())?;
            file.sync_all()?;
        }
        printer.show(&granted, |granted| granted.capability.clone().into_iter().collect())
    };
    // As text, so that a reader who has gone is not forgiven.
    deliver().map_err(|error| {
        let id = granted.grant.id;
        anyhow::anyhow!(
            "grant {id} was made, but cannot be written ({error}); `granta revoke {id}` ends it"
        )
    })
}

pub async fn grants(root: &Node, printer: Printer, path: &StorePath) -> anyhow::Result<()> {
    let found = path.find(root, Follow::All).await?;
    let sent = send(root, &Command::Grants { path: found.path.to_bytes() }).await;
    let mut grants = sent
        .with_context(|| format!("cannot list the grants of {path}"))?
        .grants
        .unwrap_or_default();
    for grant in &mut grants {
        grant.path = match grant.path.strip_prefix('.') {
            Some("") => path.to_string(),
            Some(below) => format!("{}{below}", path.to_string().trim_end_matches('/')),
            None => continue,
        };
    }
    printer.show(&grants, |grants| grants.iter().map(line).collect())
}

fn line(grant: &Grant) -> String {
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

/// The grant that `revoke` is given.
#[derive(Clone)]
pub enum Revoked {
    Named(Which),
    /// A file that holds its capability.
    File(PathBuf),
}

impl Revoked {
    pub fn parse(word: &str) -> anyhow::Result<Self> {
        match Which::parse(word) {
            Ok(grant) => Ok(Self::Named(grant)),
            Err(_) if fs::exists(word).unwrap_or(true) => Ok(Self::File(word.into())),
            Err(error) => anyhow::bail!("{error}, and no file has that name"),
        }
    }
}

pub async fn revoke(root: &Node, printer: Printer, grant: Revoked) -> anyhow::Result<()> {
    let grant = match grant {
        Revoked::Named(grant) => grant,
        Revoked::File(file) => Which::Capability(granta_service::read_capability(&file)?),
    };
    send(root, &Command::Revoke { grant }).await.context("cannot revoke")?;
    let id = match grant {
        Which::Id(id) => id,
        Which::Capability(capability) => capability.claim.grant,
    };
    printer.done(&serde_json::json!({ "id": id }))
}

/// Whether the directory that a path is in has a quota that limits anything.
async fn is_under_a_limit(root: &Node, path: &StorePath) -> bool {
    let Some((parent, _)) = path.split() else { return false };
    let text = root.read_file(parent.join(DIRECTORY).join(b"quota").to_bytes()).await;
    let quota = text.ok().and_then(|text| serde_json::from_slice::<Quota>(&text).ok());
    quota.is_some_and(|quota| quota.limit_bytes.or(quota.limit_objects).is_some())
}

pub async fn quota(root: &Node, printer: Printer, args: QuotaArgs) -> anyhow::Result<()> {
    let QuotaArgs { path, bytes, objects } = args;
    let found = path.find(root, Follow::All).await?;
    if bytes.or(objects).is_some() {
        let sent =
            send(root, &Command::Quota { path: found.path.to_bytes(), bytes, objects }).await;
        sent.with_context(|| format!("cannot set the quota of {path}"))?;
        if is_under_a_limit(root, &found.path).await {
            crate::print::warn(format_args!(
                "accounts do not nest, so the quota above {path} does not limit it"
            ));
        }
    }
    let text = found
        .node
        .read_file([DIRECTORY, b"/quota"].concat())
        .await
        .with_context(|| path.to_string())?;
    printer.show(&serde_json::from_slice::<Quota>(&text)?, |quota| {
        let Some((bytes, objects)) = quota.bytes.zip(quota.objects) else {
            return vec!["no quota".into()];
        };
        let of = |limit: Option<String>| {
            limit.map_or(", no limit".into(), |limit| format!(" of {limit}"))
        };
        vec![
            format!("bytes:   {}{}", size(bytes), of(quota.limit_bytes.map(size))),
            format!("objects: {objects}{}", of(quota.limit_objects.map(|limit| limit.to_string()))),
        ]
    })
}
