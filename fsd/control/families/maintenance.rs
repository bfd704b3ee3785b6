//! `scrub`, `compact`, `grow` and `mirror`: long work on the image itself, one task at a time.

use crate::{
    base::{
        client::Origin,
        fault::{Fault, Result, require},
    },
    control::family::{Family, Invocation, Next, text},
    namespace::{attachment::Attachment, rights},
    services::maintenance::Task,
};
use granta_store::{OpenError, scrub};
use granta_wire::{
    Errno,
    control::{BadCommand, parse_size},
    pair::REPLICA_PREFIX,
    report::{Outcome, Scrub},
};

#[derive(Clone)]
pub(super) enum Command {
    /// Verifies every block, and repairs bad copies. A rate of 0 is no limit, and `None` is the
    /// default.
    Scrub {
        bytes_per_second: Option<u64>,
    },
    Compact,
    Grow {
        size_bytes: u64,
    },
    MirrorAdd {
        image: Vec<u8>,
    },
    MirrorRemove {
        image: Vec<u8>,
    },
    MirrorSync {
        image: Vec<u8>,
    },
}

impl Family for Command {
    const USAGES: &[&str] =
        &["scrub [BYTES_PER_SECOND]", "compact", "grow SIZE", "mirror add|remove|sync IMAGE"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok(Some(match *words {
            [b"scrub"] => Self::Scrub { bytes_per_second: None },
            [b"scrub", rate] => Self::Scrub { bytes_per_second: Some(parse_size(&text(rate))?) },
            [b"compact"] => Self::Compact,
            [b"grow", size] => Self::Grow { size_bytes: parse_size(&text(size))? },
            [b"mirror", b"add", image] => Self::MirrorAdd { image: image.into() },
            [b"mirror", b"remove", image] => Self::MirrorRemove { image: image.into() },
            [b"mirror", b"sync", image] => Self::MirrorSync { image: image.into() },
            _ => return Ok(None),
        }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::administrator(user)?;
        match self {
            Self::Scrub { .. } | Self::Compact | Self::Grow { .. } | Self::MirrorSync { .. } => {
                Ok(())
            }
            // These name files on the server's host, which even --no-auth does not open to the
            // network.
            Self::MirrorAdd { .. } | Self::MirrorRemove { .. } => rights::permit_if(
                user.origin == Origin::Local,
                "mirrors can be added and removed only over the Unix socket",
            ),
        }
    }

    fn run(self, _: &mut Invocation<'_, '_>) -> Result<Next> {
        if let Self::MirrorAdd { image } | Self::MirrorRemove { image } | Self::MirrorSync { image } =
            &self
            && let Some(address) = text(image).strip_prefix(REPLICA_PREFIX).map(String::from)
        {
            let advice = "a standby joins and catches up by itself; start its fsd, or see its log";
            return match self {
                Self::MirrorRemove { .. } => {
                    Ok(Next::background(move |server, _, _| server.pair()?.remove(&address)))
                }
                _ => Err(Fault::Explained(Errno::INVAL, advice)),
            };
        }
        Ok(Next::background(move |server, cancel, answer| {
            let is_wanted = || server.may_continue(cancel);
            match server
                .maintenance()
                .begin(server.store(), &is_wanted)
                .and_then(|task| self.perform(&task))
            {
                Ok(outcome) => {
                    // Lost blocks fail the write, and the scrub's own report says which they are.
                    let is_whole =
                        outcome.scrub.as_ref().is_none_or(|scrub| scrub.lost_blocks == 0);
                    answer.set_verbatim(outcome);
                    require(is_whole, Errno::IO)
                }
                Err(error) => {
                    answer.set_verbatim(Outcome {
                        error: Some(error.to_string()),
                        ..Outcome::default()
                    });
                    Err(to_fault(error))
                }
            }
        }))
    }
}

impl Command {
    /// Does the work, while `task` keeps other maintenance from starting. This blocks.
    fn perform(&self, task: &Task<'_>) -> Result<Outcome, OpenError> {
        match self {
            Self::Scrub { bytes_per_second } => task.scrub(*bytes_per_second).map(describe),
            Self::Compact => {
                Ok(Outcome { moved_bytes: Some(task.compact()?), ..Outcome::default() })
            }
            Self::Grow { size_bytes } => task.grow(*size_bytes).map(|()| Outcome::default()),
            Self::MirrorAdd { image } => task.add_mirror(image).map(describe),
            Self::MirrorRemove { image } => task.remove_mirror(image).map(|()| Outcome::default()),
            Self::MirrorSync { image } => task.sync_mirror(image).map(describe),
        }
    }
}

fn describe(report: scrub::Report) -> Outcome {
    let scrub::Report { checked_bytes, repaired, lost_blocks, losses, .. } = report;
    let scrub = Some(Scrub { checked_bytes, repaired, lost_blocks, losses });
    Outcome { scrub, ..Outcome::default() }
}

/// Chooses the errno for the write. The error's text is in the answer already.
fn to_fault(error: OpenError) -> Fault {
    match error {
        OpenError::Store(error) => error.into(),
        OpenError::Cancelled => Errno::INTR.into(),
        OpenError::InUse(_) | OpenError::LastReplica(_) => Errno::BUSY.into(),
        OpenError::Io { cause, .. } => Errno::from_io_error(&cause).unwrap_or(Errno::IO).into(),
        OpenError::Damaged(_) | OpenError::ReplicaFailed(_) => Errno::IO.into(),
        _ => Errno::INVAL.into(),
    }
}
