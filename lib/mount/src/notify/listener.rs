//! Reads the server's stream of other clients' changes, and has them echoed.
//!
//! The stream is a watch on the mount's own session. Its reads never wait: the server sends a notice
//! when there is something to read. After an outage, a new watch goes on from the last cursor.

use crate::{
    base::{error::Result, ino::Ino},
    metadata::inodes::Inodes,
    notify::{echo::Echoes, script::Script},
    session::{
        batch::{Batch, Retry},
        fid::FidSlot,
    },
};
use granta_wire::{
    Data, Errno,
    control::DIRECTORY,
    message::{Reply, Request},
    open_flag,
    watch::Line,
};
use std::{
    io,
    path::Path,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

/// The longest wait for a notice, in case one was lost with its connection.
const NOTICE_WAIT: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_millis(100);
const READ_BYTES: u32 = 32 << 10;

struct Listener {
    inodes: Arc<Inodes>,
    echoes: Echoes,
    notices: mpsc::Receiver<()>,
    /// The cursor after the last change that was read.
    cursor: Option<String>,
    /// The failures that have been logged. Each is logged once.
    reported: Vec<Errno>,
}

/// Starts to raise events on the mount at `root`, until its session ends.
pub(crate) fn start(inodes: Arc<Inodes>, script: Arc<Script>, root: &Path) -> io::Result<()> {
    let refused = |why: String| io::Error::other(format!("cannot raise inotify events: {why}"));
    let echoes = Echoes::start(inodes.clone(), script, root)
        .map_err(|error| refused(format!("{error}; that needs Linux 5.9 or later")))?;
    let notices = inodes.subscribe_to_lines();
    let listener = Listener { inodes, echoes, notices, cursor: None, reported: Vec::new() };
    let watch = listener.open().map_err(|errno| {
        refused(match errno {
            Errno::INVAL => "the server is too old to be watched; upgrade fsd".into(),
            Errno::BADF | Errno::XDEV => "only the present can be watched".into(),
            errno => granta_wire::explain(errno),
        })
    })?;
    thread::Builder::new().name("notify".into()).spawn(move || listener.run(watch)).map(drop)
}

impl Listener {
    fn open(&self) -> Result<FidSlot> {
        let session = self.inodes.session();
        let since =
            self.cursor.as_ref().map(|cursor| format!(" since={cursor}")).unwrap_or_default();
        let (slot, command) = (session.new_fid(), format!("watch . mount{since}"));
        // A command recalls every delegation, our own too.
        let (fid, _pause) = (slot.fid(), session.pause_deferring());
        let replies = session.exchange(Retry::Idempotent, |epoch| {
            let walk = Request::Walk {
                fid: self.inodes.fid(Ino::ROOT, epoch)?,
                newfid: fid,
                names: vec![DIRECTORY, b"ctl"],
            };
            let before = vec![walk, Request::Lopen { fid, flags: open_flag::READ_WRITE }];
            let main = Request::Write { fid, offset: 0, data: Data(command.as_bytes()) };
            Ok(Batch { before, main, after: Vec::new() })
        })?;
        slot.set_bound(replies.epoch);
        Ok(slot)
    }

    fn run(mut self, first: FidSlot) {
        let mut watch = Ok(first);
        while !self.inodes.session().connector().is_stopped() {
            match watch {
                Ok(watch) => drop(self.follow(&watch)),
                Err(errno @ (Errno::STALE | Errno::ACCESS | Errno::INVAL))
                    if self.cursor.take().is_some() =>
                {
                    tracing::warn!(%errno, "some changes have been missed, and will raise no inotify events");
                }
                Err(_) => drop(self.notices.recv_timeout(NOTICE_WAIT)),
            }
            thread::sleep(RETRY_DELAY);
            watch = self.open();
        }
    }

    /// Echoes the lines of one watch, until it fails or ends.
    fn follow(&mut self, watch: &FidSlot) -> Result<()> {
        let mut pending = Vec::new();
        while !self.inodes.session().connector().is_stopped() {
            let mut is_first_try = true;
            let replies = self.inodes.session().exchange(Retry::Idempotent, |epoch| {
                // If the read had to be sent again, the lines of its first reply would be lost.
                let is_sound = std::mem::take(&mut is_first_try) && watch.is_bound(epoch);
                let read = Request::Read { fid: watch.fid(), offset: 0, count: READ_BYTES };
                is_sound.then(|| read.into()).ok_or(Errno::STALE)
            })?;
            let Reply::Read { data: Data(data) } = replies.main()? else { return Err(Errno::IO) };
            if data.is_empty() {
                let _ = self.notices.recv_timeout(NOTICE_WAIT);
            }
            pending.extend(data);
            let whole = pending.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
            let (mut events, mut has_ended) = (Vec::new(), false);
            for line in
                serde_json::Deserializer::from_slice(pending.drain(..whole).as_slice()).into_iter()
            {
                let line: Line = line.or(Err(Errno::IO))?;
                has_ended |= line.error.is_some();
                self.cursor = line.cursor.or(self.cursor.take());
                events.extend(line.event);
            }
            if let Err(errno) = self.echoes.raise(&events)
                && !self.reported.contains(&errno)
            {
                tracing::warn!(%errno, "an inotify event could not be raised");
                self.reported.push(errno);
            }
            if has_ended {
                break;
            }
        }
        Ok(())
    }
}
