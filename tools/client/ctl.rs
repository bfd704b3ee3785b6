//! Sends control commands to the server.
//!
//! 9P has no message for operations such as taking a snapshot. Instead every directory has a hidden
//! control file, `.granta/ctl`: a client writes one line of text to it, and then reads the result
//! as JSON from the same open file.

use anyhow::anyhow;
use granta_client::Node;
use granta_wire::{
    Errno,
    control::{Command, DIRECTORY},
    open_flag,
    report::Outcome,
};
use serde::{Deserialize, de::DeserializeOwned};

/// Something that can be written to a control file. [`Command`] has the commands of version 0.1.0,
/// and cannot grow. A later command is a type of its own that implements this.
pub(crate) trait ControlCommand: Clone {
    /// The JSON that the server answers with.
    type Answer: DeserializeOwned + Default;

    /// The line to write. Build it with `granta_wire::control::join_words`.
    fn to_line(&self) -> Vec<u8>;

    /// The command's paths, which are rewritten if they lead to another member of a cluster.
    fn paths_mut(&mut self) -> Vec<&mut Vec<u8>>;

    /// Whether an answer is to be returned although the write failed, because it reports why.
    fn reports_failure(_answer: &Self::Answer) -> bool {
        false
    }
}

impl ControlCommand for Command {
    type Answer = Outcome;

    fn to_line(&self) -> Vec<u8> {
        Command::to_line(self)
    }

    fn paths_mut(&mut self) -> Vec<&mut Vec<u8>> {
        Command::paths_mut(self)
    }

    /// A scrub that finds damage fails the write, but its report is still wanted.
    fn reports_failure(answer: &Outcome) -> bool {
        answer.scrub.is_some()
    }
}

/// The field that every answer has if its command failed.
#[derive(Default, Deserialize)]
struct Failure {
    error: Option<String>,
}

/// Runs a command and returns its result. Changes are not yet on disk; see [`call_and_sync`].
pub(crate) async fn call<C: ControlCommand>(root: &Node, command: &C) -> anyhow::Result<C::Answer> {
    let (ctl, written) = write_command(root, command).await?;
    read_outcome::<C>(&ctl, written).await
}

/// Runs a command, and then waits until what it changed is on disk.
pub(crate) async fn call_and_sync<C: ControlCommand>(
    root: &Node,
    command: &C,
) -> anyhow::Result<C::Answer> {
    let outcome = call(root, command).await?;
    root.fsync().await?;
    Ok(outcome)
}

/// Runs a command on a control file that is already open.
pub(crate) async fn call_on<C: ControlCommand>(
    ctl: &Node,
    command: &C,
) -> anyhow::Result<C::Answer> {
    read_outcome::<C>(ctl, ctl.write(0, &command.to_line()).await).await
}

/// Runs a command whose result is a stream of JSON values, one on each line.
pub(crate) async fn call_for_lines<T: DeserializeOwned>(
    root: &Node,
    command: &impl ControlCommand,
) -> anyhow::Result<Vec<T>> {
    let text = open_stream(root, command).await?.read_fully(0, usize::MAX).await?;
    Ok(serde_json::Deserializer::from_slice(&text).into_iter().collect::<Result<_, _>>()?)
}

/// Starts a command, such as `dump` or `load`, whose data is then read from or written to the
/// returned control file.
pub(crate) async fn open_stream<C: ControlCommand>(
    root: &Node,
    command: &C,
) -> anyhow::Result<Node> {
    let (ctl, written) = write_command(root, command).await?;
    if let Err(error) = written {
        read_outcome::<C>(&ctl, Err(error)).await?;
    }
    Ok(ctl)
}

/// Opens the control file of `directory`.
pub(crate) async fn open(directory: &Node) -> anyhow::Result<Node> {
    Ok(directory.walk([DIRECTORY, b"/ctl"].concat()).await?.open(open_flag::READ_WRITE).await?)
}

/// Reads the result of the command that was just written to `ctl`. The server's explanation of a
/// failure is preferred to the bare errno in `written`.
pub(crate) async fn read_outcome<C: ControlCommand>(
    ctl: &Node,
    written: granta_client::Result<()>,
) -> anyhow::Result<C::Answer> {
    let json = ctl.read_fully(0, usize::MAX).await?;
    let outcome = serde_json::from_slice(&json).unwrap_or_default();
    match (written, serde_json::from_slice::<Failure>(&json).unwrap_or_default().error) {
        _ if C::reports_failure(&outcome) => Ok(outcome),
        (_, Some(cause)) => Err(anyhow!(cause)),
        (Err(error), None) => Err(error.into()),
        _ => Ok(outcome),
    }
}

/// Writes a command to a control file, and returns that open file and the result of the write.
///
/// A server answers EREMOTE if the command's paths lead to another member of the cluster. We then
/// walk down those paths one directory at a time, and try each directory's control file, until we
/// reach one on the member that holds the files.
async fn write_command(
    root: &Node,
    command: &impl ControlCommand,
) -> anyhow::Result<(Node, granta_client::Result<()>)> {
    let (mut command, mut directory, mut ctl) = (command.clone(), None::<Node>, open(root).await?);
    let mut written = ctl.write(0, &command.to_line()).await;
    while written.as_ref().is_err_and(|error| error.errno() == Some(Errno::REMOTE))
        && let Some(name) = strip_first_name(&mut command)
    {
        let Ok(next) = directory.as_ref().unwrap_or(root).walk(name).await else { break };
        // A `.granta` directory, and those directly in it, have no control file. Skip them.
        if let Ok(nearer) = open(directory.insert(next)).await {
            written = nearer.write(0, &command.to_line()).await;
            ctl = nearer;
        }
    }
    Ok((ctl, written))
}

/// Rewrites a command to be run one directory further down. For example, the paths `a/x` and `a/y`
/// become `./x` and `./y`, and `a` is returned. Returns `None`, leaving the command unusable,
/// unless all its paths start with the same name.
fn strip_first_name(command: &mut impl ControlCommand) -> Option<Vec<u8>> {
    let mut firsts = command.paths_mut().into_iter().map(|path| {
        let mut names = path
            .split(|&byte| byte == b'/')
            .filter(|name| !matches!(*name, b"" | b"."))
            .map(<[u8]>::to_vec);
        let first = names.next();
        *path = Vec::from_iter([b".".to_vec()].into_iter().chain(names)).join(&b'/');
        first
    });
    let first = firsts.next()??;
    firsts.all(|other| other.as_ref() == Some(&first)).then_some(first)
}
