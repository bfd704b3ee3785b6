//! `granta watch`.

use crate::{
    base::output::{Printer, warn},
    client::{
        ctl,
        line::Line,
        path::{Follow, StorePath},
        status,
    },
    session::{
        command::{ServerCommand, execute},
        endpoint::GlobalOptions,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::{Context, anyhow};
use granta_client::Node;
use granta_service::Termination;
use granta_wire::{control::parse_lifetime, watch};
use rustix::{
    event::{PollFd, PollFlags, poll},
    io::retry_on_intr,
};
use std::{
    cell::RefCell,
    io::{self, Write},
    time::{Duration, Instant},
};

const RECONNECT_DELAY: Duration = Duration::from_millis(50);

/// Print the changes below a directory as they happen
///
/// Each line is A (added), M (modified), D (deleted) or R (renamed), and a path from PATH, in the
/// order in which any client made the changes. It goes on when the server restarts. When it is
/// stopped, it says which cursor to resume from; with --json, every line has one.
#[derive(clap::Args)]
pub(crate) struct Watch {
    /// A directory or a file in the store
    #[arg(default_value = ".")]
    path: StorePath,
    /// Begin with the changes after this cursor, which an earlier watch has printed
    #[arg(long, value_name = "CURSOR")]
    since: Option<String>,
    /// How long to wait for a server that has gone away
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = parse_lifetime)]
    timeout: Duration,
}

/// What outlasts a connection.
struct Progress {
    /// The cursor after the last line that was printed.
    cursor: Option<String>,
    /// When the server last answered. `None` until the watch has begun.
    heard_at: Option<Instant>,
}

impl Watch {
    pub(crate) async fn run(self, options: &GlobalOptions) -> anyhow::Result<()> {
        let mut termination = Termination::catch_with_hangup()?;
        let progress = RefCell::new(Progress { cursor: self.since.clone(), heard_at: None });
        let outcome = tokio::select! {
            outcome = self.follow(options, &progress) => match outcome {
                Err(error) if is_outage(&error) => Err(error),
                outcome => return outcome,
            },
            () = termination.requested() => Ok(()),
            () = reader_gone() => return Ok(()),
        };
        if let Progress { cursor: Some(cursor), heard_at: Some(_) } = progress.into_inner() {
            warn(format_args!("to go on from here, add --since {cursor}"));
        }
        outcome
    }

    /// Prints changes over one connection after another.
    async fn follow(
        &self,
        options: &GlobalOptions,
        progress: &RefCell<Progress>,
    ) -> anyhow::Result<()> {
        loop {
            let outcome = execute(Attempt { path: self.path.clone(), progress }, options).await;
            let is_patient =
                progress.borrow().heard_at.is_some_and(|at| at.elapsed() < self.timeout);
            if !(is_patient && outcome.as_ref().is_err_and(is_outage)) {
                return outcome;
            }
            tokio::time::sleep(RECONNECT_DELAY).await;
        }
    }
}

/// Returns once standard output is a pipe that nobody reads any more, as after `| head -1`.
async fn reader_gone() {
    let (sender, gone) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || {
        // With no event asked for, this returns only for an error or a hangup.
        let output = io::stdout();
        let mut polled = [PollFd::new(&output, PollFlags::empty())];
        retry_on_intr(|| poll(&mut polled, None)).map(|_| sender.send(()))
    });
    if gone.await.is_err() {
        std::future::pending().await
    }
}

/// Whether an error is the loss of the server, and not a refusal from it.
fn is_outage(error: &anyhow::Error) -> bool {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<granta_client::Error>());
    causes.any(|cause| cause.errno().is_none_or(|errno| errno == granta_wire::Errno::HOSTDOWN))
}

/// The watch, over one connection.
struct Attempt<'a> {
    path: StorePath,
    progress: &'a RefCell<Progress>,
}

impl ServerCommand for Attempt<'_> {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Any))]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let path = self.path.find(root, Follow::All).await?.path.to_bytes();
        let since = self.progress.borrow().cursor.clone();
        let line = Line::<watch::Line>::new([path]).option("since", since).flag("json", true);
        let watched = async {
            let ctl = ctl::open_stream(root, &line).await?;
            if self.progress.borrow().heard_at.is_none() && status::read_cluster(root).await.is_ok()
            {
                warn(
                    "a tree below it that is on another server of the cluster needs a watch of its own",
                );
            }
            self.print(&ctl, printer).await
        };
        watched.await.with_context(|| format!("cannot watch {}", self.path))
    }
}

impl Attempt<'_> {
    /// Prints the stream until it ends, or nobody reads what is printed.
    async fn print(&self, ctl: &Node, printer: Printer) -> anyhow::Result<()> {
        let mut pending = Vec::new();
        loop {
            let chunk = ctl.read(0, ctl.io_bytes()).await;
            let is_first = self.progress.borrow_mut().heard_at.replace(Instant::now()).is_none();
            let chunk = chunk?;
            if chunk.is_empty() {
                return Ok(());
            } else if is_first {
                warn(format_args!("watching {}", self.path));
            }
            pending.extend(chunk);
            let whole = pending.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
            for text in pending.drain(..whole).as_slice().split_inclusive(|&byte| byte == b'\n') {
                let line: watch::Line = serde_json::from_slice(text)?;
                line.error.map_or(Ok(()), |error| Err(anyhow!(error)))?;
                let printed = match line.event {
                    Some(_) if printer.is_json() => io::stdout().write_all(text),
                    Some(event) => writeln!(io::stdout(), "{}", event.to_change()),
                    None => Ok(()),
                };
                match printed {
                    Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
                    printed => printed?,
                }
                self.progress.borrow_mut().cursor = line.cursor;
            }
        }
    }
}
