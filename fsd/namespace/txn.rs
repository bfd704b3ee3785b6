//! `.granta/txn/`, through which a client begins, uses and ends a transaction.
//!
//! `mkdir NAME` or opening `new` begins one. The client works in `NAME/root/`, and then writes
//! `commit` or `abort` to `NAME/ctl`.
//!
//! Invariants: a commit is reported as successful only once it is durable. A transaction in which a
//! write has failed never commits.

use super::{
    call::Call,
    context::Context,
    ctl::{ReadBuffer, TxnCtl},
    handle::Handle,
    item::{Item, Visit},
    place::{CTL, Control, NEW, Place},
    rights,
};
use crate::{
    base::{
        fault::{Fault, Result, require},
        json::json,
    },
    services::{server::Server, transactions::FailedWrite},
};
use granta_store::{
    DraftId, Error, ObjectId, Slot, View,
    draft::{Draft, Outcome},
    index::{self, ObjectPath},
};
use granta_wire::{
    Errno, Name, QId,
    control::{DIRECTORY, Ending},
    report::{Transaction, TransactionState},
};

/// The directory in `.granta/txn/NAME/` that shows the transaction's own view.
const ROOT: &[u8] = b"root";

/// Looks up `name` in `from`, which is `txn/` or `txn/NAME/`.
pub(crate) fn walk_name(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    from: Control,
    name: Name<'_>,
) -> Result<Place> {
    let file = match (from, name) {
        (Control::TxnOf(id), ROOT) => return cx.enter_view(View::Draft(id), index),
        (Control::TxnOf(id), CTL) => Control::TxnCtl(id),
        (Control::TxnOf(_), _) => return Err(Errno::NOENT.into()),
        (_, NEW) => Control::TxnNew,
        _ => Control::TxnOf(cx.server.transactions().find(
            index,
            &cx.attachment.principal(),
            name,
        )?),
    };
    Ok(Place::Control { index, file })
}

/// Lists `txn/`, with only the transactions that the user may see, or `txn/NAME/`.
pub(crate) fn list(
    cx: &Context<'_, '_>,
    index: ObjectId,
    directory: Control,
    after: Slot,
    visit: Visit<'_>,
) {
    let control = |slot, name: &[u8], file| {
        (Slot(slot), name.to_vec(), Place::Control { index, file }, View::Present)
    };
    let mut items = Vec::new();
    if let Control::TxnOf(id) = directory {
        items.push(control(1, CTL, Control::TxnCtl(id)));
        let is_open = cx.server.transactions().draft(id).is_ok();
        items.extend(
            is_open.then(|| (Slot(2), ROOT.into(), Place::directory(index), View::Draft(id))),
        );
    } else {
        items.push(control(1, NEW, Control::TxnNew));
        let visible = cx.server.transactions().list(index, &cx.attachment.principal());
        items.extend(visible.iter().map(|(id, name)| control(id.0, name, Control::TxnOf(*id))));
    }
    items.retain(|(slot, ..)| *slot > after);
    let _ = items
        .iter()
        .try_for_each(|&(slot, ref name, place, view)| visit(Item { slot, name, place, view }));
}

/// Begins a transaction on the directory `index`. Without a name, it is named by its number.
fn begin(
    call: &mut Call<'_>,
    handle: &Handle,
    index: ObjectId,
    name: Option<Name<'_>>,
) -> Result<DraftId> {
    rights::write(&handle.attachment)?;
    let draft = call.step(handle, |cx| Ok(Draft::transaction(cx.step, index)?))?;
    let id = draft.id();
    let name = name.map_or(id.to_string().into(), <[u8]>::to_vec);
    call.server.transactions().add(draft, name, index, handle.attachment.principal()).map(|()| id)
}

/// Handles a mkdir in `txn/` by beginning a transaction, and returns the place of its directory.
/// Returns `None` if `handle` is anywhere else.
pub(crate) fn make(
    call: &mut Call<'_>,
    handle: &Handle,
    name: Name<'_>,
) -> Result<Option<(Place, QId)>> {
    let Place::Control { index, file: Control::Txn } = handle.place else { return Ok(None) };
    require(!matches!(name, NEW | b"." | b".." | DIRECTORY), Errno::EXIST)?;
    require(name.len() <= index::NAME_BYTES_MAX, Errno::NAMETOOLONG)?;
    require(!name.is_empty() && !name.contains(&b'/') && !name.contains(&0), Errno::INVAL)?;
    let place =
        Place::Control { index, file: Control::TxnOf(begin(call, handle, index, Some(name))?) };
    Ok(Some((place, place.bare_qid(&handle.attachment, View::Present))))
}

/// Handles an rmdir in `txn/` by aborting the transaction. Returns false if `handle` is anywhere
/// else.
pub(crate) fn remove(call: &Call<'_>, handle: &Handle, name: Name<'_>) -> Result<bool> {
    let Place::Control { index, file: Control::Txn } = handle.place else { return Ok(false) };
    let transactions = call.server.transactions();
    transactions.remove(transactions.find(index, &handle.attachment.principal(), name)?);
    Ok(true)
}

/// Opens the `ctl` of a transaction. If `file` is `new`, this begins a transaction first.
pub(crate) fn open(
    call: &mut Call<'_>,
    handle: &Handle,
    index: ObjectId,
    file: Control,
) -> Result<TxnCtl> {
    let transactions = call.server.transactions();
    let (id, text, abort_on_drop) = if let Control::TxnCtl(id) = file {
        (id, json(&transactions.report(id).ok_or(Errno::STALE)?), None)
    } else {
        let id = begin(call, handle, index, None)?;
        (id, format!("{id}\n").into(), Some(transactions.abort_on_drop(id)))
    };
    let unread = ReadBuffer::default();
    unread.replace(text);
    Ok(TxnCtl { id, unread, _abort_on_drop: abort_on_drop })
}

/// Formats a path for an error message, relative to `top`, the transaction's directory. A path
/// outside `top` is withheld, because the user may have no right to know it.
pub(crate) fn path_from(top: ObjectId, object_path: &ObjectPath) -> String {
    match &object_path.names[..] {
        _ if object_path.start != top => "something outside the directory".into(),
        [] => ".".into(),
        names => index::printable(&names.join(&b'/')),
    }
}

/// Waits until a submitted commit is durable. If it has failed on a conflict, returns the path of
/// that instead. This blocks.
fn finish_commit(server: &Server, draft: &Draft, top: ObjectId) -> Result<Option<String>> {
    const OUTCOME_UNKNOWN: &str = "the disk failed, and the commit may or may not survive a \
        restart; see fsd's log, and check the files once fsd has been restarted";
    match draft.conclude(server.store())? {
        Outcome::Committed => server
            .store()
            .sync()
            .map(|()| None)
            .or(Err(Fault::Explained(Errno::IO, OUTCOME_UNKNOWN))),
        Outcome::Conflict(object_path) => Ok(Some(path_from(top, &object_path))),
    }
}

/// Aborts the transaction and fails, if one of its writes has failed. The program that wrote may
/// not know of that, because clients buffer writes and shells ignore the result of a close.
fn refuse_if_incomplete(
    call: &mut Call<'_>,
    handle: &Handle,
    draft: &Draft,
    top: ObjectId,
) -> Result<()> {
    let transactions = call.server.transactions();
    let Some(FailedWrite { file, errno }) = transactions.failed_write(draft.id()) else {
        return Ok(());
    };
    let object_path = file.map(|file| {
        call.step(handle, |cx| {
            cx.within(draft.view(), |cx| Ok(index::path_to(cx.step, top, file)?))
        })
    });
    let file = match object_path {
        Some(Err(fault)) if fault.is_wait() => return Err(fault),
        Some(Ok(object_path)) if object_path.start == top => path_from(top, &object_path),
        Some(_) => "a file".into(),
        None => "a file on another server".into(),
    };
    let message = format!("a write to {file} failed: {}", granta_wire::explain(errno));
    if transactions.take(draft.id()).is_some() {
        transactions.fail(draft.id(), None, message.clone(), false);
    }
    Err(Fault::Described(errno, message))
}

/// Carries out the `commit` or `abort` in `text`, which was written to a transaction's `ctl`. The
/// resulting state is left in `answer` as JSON. A commit finishes in a job that the reply waits
/// for.
pub(crate) fn end(
    call: &mut Call<'_>,
    handle: &Handle,
    id: DraftId,
    answer: &ReadBuffer,
    text: &[u8],
) -> Result<()> {
    let (server, top) = (call.server.clone(), handle.place.anchor().ok_or(Errno::BADF)?);
    let unknown = Transaction {
        name: id.to_string(),
        state: TransactionState::Aborted,
        conflict: None,
        error: None,
    };
    let report = server.transactions().report(id).unwrap_or(unknown);
    let submitted = match Ending::parse(text) {
        Ok(None) => return Ok(()),
        Ok(Some(Ending::Abort)) if report.state != TransactionState::Committing => {
            server.transactions().remove(id);
            answer.replace(json(&Transaction { state: TransactionState::Aborted, ..report }));
            return Ok(());
        }
        Ok(_) => server.transactions().draft(id).and_then(|draft| {
            refuse_if_incomplete(call, handle, &draft, top)?;
            // If other members have joined, the cluster runs a two-phase commit instead.
            let other_members = server.transactions().seal(id);
            if other_members.is_empty() {
                call.step(handle, |cx| Ok(draft.submit(cx.step)?))?;
            }
            Ok((draft, other_members))
        }),
        Err(bad) => Err(Fault::Described(Errno::INVAL, bad.to_string())),
    };
    let (draft, other_members) = submitted.map_err(|fault| {
        let (report, answer) =
            (server.transactions().report(id).unwrap_or(report.clone()), answer.clone());
        let explain = move |fault: Fault| {
            answer.replace(json(&Transaction { error: Some(fault.explanation()), ..report }));
            fault
        };
        let Fault::Store(Error::Stalled(blocked)) = fault else { return explain(fault) };
        // Having to wait is no failure, so `answer` is left alone. But the wait itself can fail,
        // for example for lack of space, and then that is the cause to report.
        let store = server.store().clone();
        Fault::RetryAfter(Box::new(move |_| {
            store.wait_for(&blocked).map_err(|error| explain(error.into()))
        }))
    })?;
    server.transactions().take(id);
    let answer = answer.clone();
    call.reply_after = Some(Box::new(move |_| {
        let mut conflict = None;
        let committed = if other_members.is_empty() {
            finish_commit(&server, &draft, top)
        } else {
            server.cluster().commit(draft, top, &other_members)
        };
        let is_in_doubt = !other_members.is_empty()
            && committed.as_ref().is_err_and(|fault| fault.errno() == Errno::IO);
        let done = committed.and_then(|found| {
            let Some(path) = found else { return Ok(()) };
            let message = format!("conflict: {path} has changed since the transaction began");
            conflict = Some(path);
            Err(Fault::Described(Errno::BUSY, message))
        });
        let error = done.as_ref().err().map(Fault::explanation);
        match error.clone() {
            Some(error) => server.transactions().fail(id, conflict.clone(), error, is_in_doubt),
            None => server.transactions().remove(id),
        }
        let state = match done {
            Ok(()) => TransactionState::Committed,
            Err(_) if is_in_doubt => TransactionState::Committing,
            Err(_) => TransactionState::Aborted,
        };
        answer.replace(json(&Transaction { state, conflict, error, ..report }));
        done
    }));
    Ok(())
}
