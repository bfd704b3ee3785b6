//! [`Lines`]: the changes to a tree, as the lines that one user may see.
//!
//! Invariants: a name is shown only if the user may list every directory on the way to it. A move
//! between a name that is shown and one that is not looks like an addition or a deletion.

use super::cursor::Cursor;
use crate::{
    base::fault::{Cancel, Fault, Result},
    namespace::{
        access,
        attachment::Attachment,
        context::{self, Context},
        describe::exact,
        permission::Permission,
        time,
    },
    services::server::Server,
};
use foldhash::HashMap;
use granta_store::{
    Error, Instant, ObjectId, Refusal, delegation, index, object, portal,
    watch::{self, Event, Feed, Position},
};
use granta_wire::{
    Errno,
    changes::ChangeKind,
    watch::{Detail, Line},
};
use std::{sync::Arc, time::Duration};

/// How often a stream of JSON gets a newer cursor while all the changes are elsewhere.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

const TOO_OLD: Fault = Fault::Explained(
    Errno::STALE,
    "the cursor is too old: history no longer has every change since then. Start without one, and \
     read the tree afresh",
);
const UNDONE: Fault = Fault::Explained(
    Errno::STALE,
    "the server has crashed and lost changes that were reported before this cursor. Start without \
     one, and read the tree afresh",
);

/// The form of the lines.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    /// As `diff` prints them.
    Text,
    Json,
    /// JSON with details, for a mount that raises inotify events. It leaves out the mount's own
    /// changes, and has a line for the close of a file too.
    Mount,
}

/// What is left of a watch after some lines.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rest {
    /// There is more to read now.
    Ready,
    /// There is more only once the store has changed.
    Waiting,
    /// The directory has been deleted.
    Ended,
}

pub(crate) struct Lines {
    feed: Feed,
    user: Arc<Attachment>,
    top: ObjectId,
    /// If set, only this entry of `top` is watched.
    name: Option<Vec<u8>>,
    pub form: Form,
    /// The last cursor that was sent, and when. `None` before the first line.
    sent: Option<(Cursor, std::time::Instant)>,
    last: Instant,
}

impl Lines {
    /// Begins to watch the directory `top`, or the entry `name` in it, for the user of `cx`.
    pub(crate) fn open(
        cx: &mut Context<'_, '_>,
        (top, name): (ObjectId, Option<Vec<u8>>),
        since: Option<Cursor>,
        form: Form,
    ) -> Result<Self> {
        access::directory(cx, top, Permission::READ | Permission::EXECUTE)?;
        let feed = match Feed::open(cx.step, top, since.map(|since| since.through)) {
            Err(Error::Refused(Refusal::BeforeHistory)) => {
                return Err(Fault::Explained(Errno::INVAL, "the cursor is not from this store"));
            }
            feed => feed?,
        };
        if let Some(since) = since {
            if watch::was_lost(cx.step, since.last) {
                return Err(UNDONE);
            } else if since.through < cx.known_since(top)? {
                return Err(Fault::Explained(
                    Errno::ACCESS,
                    "the cursor is too old: the capability is not known to have covered the directory then",
                ));
            }
        }
        let (user, last) = (Arc::clone(&cx.attachment), since.unwrap_or_default().last);
        Ok(Self { feed, user, top, name, form, sent: None, last })
    }

    pub(crate) fn user(&self) -> &Attachment {
        &self.user
    }

    /// Appends the next lines to `out`. This blocks.
    pub(crate) fn read(
        &mut self,
        server: &Server,
        cancel: &Cancel,
        out: &mut Vec<u8>,
    ) -> Result<Rest> {
        let start = self.feed.through();
        let batch = match self.feed.read(server.store(), &mut server.paced(cancel)) {
            Err(Error::Refused(Refusal::Gone)) => return Err(TOO_OLD),
            batch => batch?,
        };
        self.note_progress(start, out);
        let (mut events, mut rest) =
            (batch.events, if batch.has_more { Rest::Ready } else { Rest::Waiting });
        let is_end = |event: &Event| {
            event.new.is_none() && event.old.as_ref().is_some_and(|old| old.path.is_empty())
        };
        if let Some(end) = events.iter().position(is_end) {
            events.truncate(end + 1);
            rest = Rest::Ended;
        }
        let mut shown = Vec::<(Event, Instant)>::new();
        let mut verdicts = HashMap::default();
        for mut event in events {
            for side in [&mut event.old, &mut event.new] {
                if let Some(position) = side
                    && !self.shows(server, position, event.at, &mut verdicts)?
                {
                    *side = None;
                }
            }
            self.gather(&mut shown, event);
        }
        // This comes after the events were read, so that none is from after the directory had left.
        self.look_on(server, |cx| if rest == Rest::Ended { Ok(()) } else { self.confirm_top(cx) })?;
        for (place, (event, last)) in shown.iter().enumerate() {
            let next = shown.get(place + 1).map(|(next, _)| Instant(next.at.0.saturating_sub(1)));
            self.last = *last;
            self.write(Some(report(server, event, self.form)), next.unwrap_or(batch.through), out);
        }
        self.note_progress(batch.through, out);
        Ok(rest)
    }

    /// Runs a step that takes nothing away from a mount which is working in the tree.
    fn look_on<T>(
        &self,
        server: &Server,
        mut work: impl FnMut(&mut Context<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        context::run(server, &self.user, |cx| {
            delegation::look_on(cx.step);
            work(cx)
        })
    }

    /// Fails if the directory has left this server, or the tree of the user's capability.
    fn confirm_top(&self, cx: &mut Context<'_, '_>) -> Result<()> {
        if object::find(cx.step, self.top)?.is_none() {
            return Ok(());
        } else if portal::destination(cx.step, self.top)?.is_some() {
            return Err(Fault::Explained(
                Errno::STALE,
                "the directory has moved to another server; watch it again",
            ));
        }
        // A deleted directory is in no tree, and its deletion is about to be reported.
        let is_deleted = self.top != ObjectId::ROOT
            && index::edges_to(cx.step, self.top, Default::default(), 1)?.is_empty();
        match is_deleted || cx.may_see(self.top)? {
            true => Ok(()),
            false => {
                Err(Fault::Explained(Errno::ACCESS, "the directory has left the capability's tree"))
            }
        }
    }

    /// Whether a name is watched, and the user may know of it. `verdicts` remembers which
    /// directories the user may list.
    fn shows(
        &self,
        server: &Server,
        position: &Position,
        at: Instant,
        verdicts: &mut HashMap<ObjectId, bool>,
    ) -> Result<bool> {
        let first = position.path.split(|&byte| byte == b'/').next();
        if self.name.as_ref().is_some_and(|name| first != Some(name)) {
            return Ok(false);
        }
        for &index in position.way.iter().filter(|_| !self.user.is_superuser()) {
            let is_allowed = match verdicts.get(&index) {
                Some(&known) => known,
                None => self.look_on(server, |cx| {
                    let Some(attr) = self.feed.attributes(cx.step, index, at)? else {
                        return Ok(false);
                    };
                    // The ACL of a directory that has been freed is gone, and may have refused.
                    let has_lost_acl =
                        attr.xattr_bytes > 0 && object::find(cx.step, index)?.is_none();
                    Ok((!has_lost_acl || access::owns(cx, &attr))
                        && access::allows(
                            cx,
                            index,
                            &attr,
                            Permission::READ | Permission::EXECUTE,
                        )?)
                })?,
            };
            verdicts.insert(index, is_allowed);
            if !is_allowed {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Adds an event to those that will be shown, each with the instant of its last change. A
    /// modification is folded into the line before, if that added or modified the same name.
    fn gather(&self, shown: &mut Vec<(Event, Instant)>, event: Event) {
        let is_own = self.form == Form::Mount && event.author == Some(self.user.client.id);
        let Some(kind) = kind_of(&event).filter(|_| !is_own) else { return };
        let is_in_place = kind == ChangeKind::Modified && event.replaced.is_none();
        if let Some((earlier, last)) = shown.last_mut().filter(|_| is_in_place)
            && matches!(kind_of(earlier), Some(ChangeKind::Added | ChangeKind::Modified))
            && earlier.new.as_ref().map(|it| &it.path) == event.new.as_ref().map(|it| &it.path)
        {
            earlier.aspects = earlier.aspects | event.aspects;
            *last = if event.aspects.is_change() { event.at } else { *last };
        } else if !is_in_place || event.aspects.is_change() || self.form == Form::Mount {
            shown.push((event.clone(), event.at));
        }
    }

    /// Sends a cursor without a change: at the start, and then from time to time.
    fn note_progress(&mut self, through: Instant, out: &mut Vec<u8>) {
        if self
            .sent
            .is_none_or(|(sent, at)| sent.through < through && at.elapsed() >= PROGRESS_INTERVAL)
        {
            self.write(None, through, out);
        }
    }

    fn write(
        &mut self,
        event: Option<granta_wire::watch::Event>,
        through: Instant,
        out: &mut Vec<u8>,
    ) {
        let cursor = Cursor { through, last: self.last };
        self.sent = Some((cursor, std::time::Instant::now()));
        if self.form == Form::Text {
            return out.extend(
                event.iter().flat_map(|event| format!("{}\n", event.to_change()).into_bytes()),
            );
        }
        let mut line = Line::default();
        (line.event, line.cursor) = (event, Some(cursor.to_string()));
        write_json(&line, out);
    }
}

pub(super) fn write_json(line: &Line, out: &mut Vec<u8>) {
    out.extend(serde_json::to_vec(line).unwrap_or_default());
    out.push(b'\n');
}

/// `None` if neither of the event's names is shown.
fn kind_of(event: &Event) -> Option<ChangeKind> {
    Some(match (&event.old, &event.new) {
        (None, None) => return None,
        (Some(_), None) => ChangeKind::Deleted,
        (None, Some(_)) if event.replaced.is_none() => ChangeKind::Added,
        (Some(_), Some(_)) if !event.is_in_place() => ChangeKind::Renamed,
        (_, Some(_)) => ChangeKind::Modified,
    })
}

fn report(server: &Server, event: &Event, form: Form) -> granta_wire::watch::Event {
    let kind = kind_of(event).unwrap_or(ChangeKind::Modified);
    let position = event.new.as_ref().or(event.old.as_ref());
    let from =
        event.old.as_ref().filter(|_| kind == ChangeKind::Renamed).map(|old| exact(&old.path));
    let path = exact(position.map_or(&[], |position| &position.path));
    let mut report =
        granta_wire::watch::Event::new(kind, path, from, time::name(server.store(), event.at));
    report.directory = position.is_some_and(|position| position.edge.is_home);
    if let Some(Position { edge, .. }) = position.filter(|_| form == Form::Mount) {
        let detail = report.detail.insert(Detail::default());
        (detail.object, detail.parent) =
            (if edge.is_stub() { 0 } else { edge.target.0 }, edge.index.0);
        (detail.replaced, detail.closed) =
            (event.replaced.map(|object| object.0), event.aspects.closed);
        detail.from_parent =
            event.old.as_ref().filter(|_| kind == ChangeKind::Renamed).map(|old| old.edge.index.0);
        (detail.written, detail.attributes) = (event.aspects.written, event.aspects.attributes);
    }
    report
}
