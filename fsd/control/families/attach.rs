//! `attach`: copies files within the user's transaction, sharing their data. It has nothing to do
//! with 9P's attach.

use crate::{
    base::fault::{Cancel, Fault, Result, require},
    control::{
        family::{Family, Invocation, Next},
        gate::Gate,
        shared::copy_guard::CopyGuard,
    },
    namespace::{
        attachment::Attachment,
        context::{Context, run},
        entries, rights,
        walk::resolve,
    },
    services::server::Server,
};
use granta_store::{
    ObjectId, View,
    history::tree_copy::{Destination, Purpose, TreeCopy},
    index,
    object::{self, Attr},
};
use granta_wire::{
    Errno,
    control::BadCommand,
    report::{Outcome, Signature},
};
use std::sync::Arc;

#[derive(Clone)]
pub(super) struct Command {
    /// For each file, the path of the original and the path of the copy.
    pairs: Vec<[Vec<u8>; 2]>,
}

impl Family for Command {
    const USAGES: &[&str] = &["attach FROM PATH [FROM PATH]..."];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let (pairs @ [_, ..], []) = words[1..].as_chunks() else { return Ok(None) };
        Ok(Some(Self { pairs: pairs.iter().map(|pair| pair.map(Vec::from)).collect() }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        // This is checked for the user of the `ctl`, and again in the directory of each copy.
        rights::write(user)
    }

    fn works_in_any_view(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        let (user, gate) = (invocation.user().clone(), invocation.gate().clone());
        Ok(Next::background(move |server, cancel, answer| {
            let mut recent = Default::default();
            let each = |pair| attach(server, &user, start, pair, &mut recent, &gate, cancel);
            let attached = Some(self.pairs.iter().map(each).collect::<Result<_>>()?);
            answer.set(Outcome { attached, ..Outcome::default() });
            Ok(())
        }))
    }
}

/// Caches the directory of the previous path, since the files of one command are often in the same
/// one.
#[derive(Default)]
struct DirectoryCache<'p>(Option<(&'p [u8], ObjectId)>);

impl<'p> DirectoryCache<'p> {
    /// Returns a directory and a path from it that lead where `path` does from `start`. That is the
    /// cached directory and the last name, unless the walk to the directory changes the user's
    /// authority.
    fn shorten(
        &mut self,
        cx: &mut Context<'_, '_>,
        start: ObjectId,
        path: &'p [u8],
    ) -> Result<(ObjectId, &'p [u8])> {
        let (directory, name) =
            path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
        if self.0.is_none_or(|(known, _)| known != directory) {
            let here = Arc::clone(&cx.attachment);
            let found = resolve(cx, start, directory)?.index().ok();
            self.0 = found
                .filter(|_| Arc::ptr_eq(&here, &cx.attachment))
                .map(|index| (directory, index));
            cx.act_as(&here)?;
        }
        Ok(self.0.map_or((start, path), |(_, index)| (index, name)))
    }
}

/// Copies one file within a transaction. This blocks. After a failure, part of the copy may be
/// there.
fn attach<'p>(
    server: &Server,
    attachment: &Arc<Attachment>,
    start: ObjectId,
    [from, path]: &'p [Vec<u8>; 2],
    recent: &mut [DirectoryCache<'p>; 2],
    gate: &Gate,
    cancel: &Cancel,
) -> Result<Signature> {
    let mut attached = || {
        let (mut guard, mut tree_copy, index, name) = gate.run(server, attachment, |cx| {
            let View::Draft(draft) = attachment.view else {
                return Err(Fault::Explained(
                    Errno::INVAL,
                    "`attach` works only inside a transaction; outside one, use clone",
                ));
            };
            let [(from_index, from), (start, path)] =
                [recent[0].shorten(cx, start, from)?, recent[1].shorten(cx, start, path)?];
            let (source, reader) =
                (resolve(cx, from_index, from)?.object()?, Arc::clone(&cx.attachment));
            let (attr, basis) = (object::attr(cx.step, source)?, cx.step.basis(draft)?);
            if attr.is_index() {
                return Err(Fault::Explained(
                    Errno::ISDIR,
                    "it is a directory, or a link to one; `attach` copies only files",
                ));
            } else if cx.within(basis, |cx| Ok(object::find(cx.step, source)?))? != Some(attr) {
                return Err(Fault::Explained(
                    Errno::XDEV,
                    "the transaction has changed it; only a file that is unchanged since the \
                     transaction began can be copied",
                ));
            }
            cx.act_as(attachment)?;
            let (directory, name) = gate.resolve_parent(cx, start, path)?;
            let index = directory.index()?;
            entries::check_may_add(cx, index, name)?;
            let tree_copy = TreeCopy::new(
                basis,
                source,
                attachment.view,
                Destination::Name(index, name.into()),
                Purpose::Attach,
            );
            Ok((
                CopyGuard { server, reader, writer: Arc::clone(&cx.attachment) },
                tree_copy,
                index,
                name,
            ))
        })?;
        let writer = guard.writer.clone();
        while tree_copy.subject().is_some() {
            require(!cancel.is_set(), Errno::INTR)?;
            let progress = run(server, &writer, |cx| tree_copy.step(cx.step, &mut guard))?;
            tree_copy.absorb(progress);
        }
        let Attr { version, meta, size, .. } = run(server, &writer, |cx| {
            Ok(index::lookup(cx.step, index, name)
                .and_then(|edge| object::attr(cx.step, edge.target))?)
        })?;
        Ok(Signature {
            version,
            mode: meta.mode,
            size,
            mtime: (meta.mtime.seconds, meta.mtime.nanos),
        })
    };
    attached().map_err(|fault: Fault| {
        Fault::Described(
            fault.errno(),
            format!(
                "{} from {}: {}",
                index::printable(path),
                index::printable(from),
                fault.explanation()
            ),
        )
    })
}
