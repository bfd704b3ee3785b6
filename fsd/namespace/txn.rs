//! `.granta/txn/`: opening a transaction, its private root, and ending it.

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

const ROOT: &[u8] = b"root";

pub(crate) fn step(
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
        let own = cx.server.transactions().list(index, &cx.attachment.principal());
        items.extend(own.iter().map(|(id, name)| control(id.0, name, Control::TxnOf(*id))));
    }
    items.retain(|(slot, ..)| *slot > after);
    let _ = items
        .iter()
        .try_for_each(|&(slot, ref name, place, view)| visit(Item { slot, name, place, view }));
}

/// Opens a transaction. Without a name, it is named by its number.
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

/// Opens a transaction if `handle` is on `txn/`, where a directory is being made. Returns its place.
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

/// Aborts a transaction if `handle` is on `txn/`, where a name is being removed. Says whether it was.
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

/// A conflict's path from the directory of the transaction. A name outside that is not the user's to learn.
pub(crate) fn path_from(top: ObjectId, trail: &ObjectPath) -> String {
    match &trail.names[..] {
        _ if trail.start != top => "something outside the directory".into(),
        [] => ".".into(),
        names => index::printable(&names.join(&b'/')),
    }
}

/// Ends a commit that has been submitted, or returns the path of a conflict. This blocks.
fn finish_commit(server: &Server, draft: &Draft, top: ObjectId) -> Result<Option<String>> {
    const UNSURE: &str = "the disk failed, and the commit may or may not survive a restart";
    match draft.conclude(server.store())? {
        Outcome::Committed => {
            server.store().sync().map(|()| None).or(Err(Fault::Explained(Errno::IO, UNSURE)))
        }
        Outcome::Conflict(trail) => Ok(Some(path_from(top, &trail))),
    }
}

/// Aborts a transaction in which a write has failed. Its program may never have heard of that, since
/// clients hold writes back and shells ignore the result of a close.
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
    let trail = file.map(|file| {
        call.step(handle, |cx| {
            cx.within(draft.view(), |cx| Ok(index::path_to(cx.step, top, file)?))
        })
    });
    let file = match trail {
        Some(Err(fault)) if fault.is_wait() => return Err(fault),
        Some(Ok(trail)) if trail.start == top => path_from(top, &trail),
        Some(_) => "a file".into(),
        None => "a file on another server".into(),
    };
    let words = format!("a write to {file} failed: {}", granta_wire::explain(errno));
    if transactions.take(draft.id()).is_some() {
        transactions.fail(draft.id(), None, words.clone(), false);
    }
    Err(Fault::Described(errno, words))
}

/// Carries out what has been written to the `ctl` of a transaction.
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
            let others = server.transactions().seal(id);
            if others.is_empty() {
                call.step(handle, |cx| Ok(draft.submit(cx.step)?))?;
            }
            Ok((draft, others))
        }),
        Err(bad) => Err(Fault::Described(Errno::INVAL, bad.to_string())),
    };
    let (draft, others) = submitted.map_err(|fault| {
        let (report, answer) =
            (server.transactions().report(id).unwrap_or(report.clone()), answer.clone());
        let explain = move |fault: Fault| {
            answer.replace(json(&Transaction { error: Some(fault.explanation()), ..report }));
            fault
        };
        let Fault::Store(Error::Stalled(blocked)) = fault else { return explain(fault) };
        // A wait is no failure. If it ends in one, as for lack of room, that is the cause to give.
        let store = server.store().clone();
        Fault::RetryAfter(Box::new(move |_| {
            store.wait_for(&blocked).map_err(|error| explain(error.into()))
        }))
    })?;
    server.transactions().take(id);
    let answer = answer.clone();
    call.reply_after = Some(Box::new(move |_| {
        let mut conflict = None;
        let committed = if others.is_empty() {
            finish_commit(&server, &draft, top)
        } else {
            server.cluster().commit(draft, top, &others)
        };
        let is_in_doubt =
            !others.is_empty() && committed.as_ref().is_err_and(|fault| fault.errno() == Errno::IO);
        let done = committed.and_then(|found| {
            let Some(path) = found else { return Ok(()) };
            let words = format!("conflict: {path} has changed since the transaction began");
            conflict = Some(path);
            Err(Fault::Described(Errno::BUSY, words))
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
