//! The trees of a mount: the one on its own server, and a *branch* for each directory on another
//! member that it reaches directly.
//!
//! When a lookup finds such a directory, the mount asks for a referral to it, and begins a session
//! with that member. The kernel is then given the branch's root in place of the forwarded inode.
//!
//! Invariants:
//! - A branch holds one reference to its forwarded inode. It also holds the fid on which its referral
//!   was given, since the inode gets a new fid at each lookup, and a clunk would end the referral.
//! - A branch is closed when the kernel has forgotten its root.
//! - A forwarded inode that the kernel has been given is never replaced by a branch, since that would
//!   cut off the programs whose working directory is below it.

use crate::{
    base::{
        caller,
        error::Result,
        ino::{Ino, Tag},
        readers,
    },
    cache::inode::{Entry, is_control},
    fuse::{services::Services, tree},
    metadata::inodes::Inodes,
    session::{batch::Retry, connector::Target, exchange::Session, fid::FidSlot},
};
use foldhash::HashMap;
use granta_client::Address;
use granta_wire::{
    Errno, QIdType, REMOTE_QID,
    capability::Fingerprint,
    extension::REFERRAL,
    message::{Reply, Request},
};
use parking_lot::{Mutex, RwLock};
use std::{
    cell::RefCell,
    collections::hash_map::Entry as Slot,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

/// The most branches at once. Each takes three threads and two connections.
const BRANCHES_MAX: usize = 64;
/// How long a member may take to answer, before its directory is left to be forwarded.
const PATIENCE: Duration = Duration::from_secs(2);
const RENEWAL_TICK: Duration = Duration::from_millis(100);

struct Branch {
    tree: Arc<Services>,
    /// The tree that leads to it, and its forwarded inode there.
    parent: (Arc<Services>, Ino),
    /// Whether its member cannot be reached from here, although it can from the parent's server.
    is_cut_off: AtomicBool,
}

pub(crate) struct Forest {
    trunk: Arc<Services>,
    /// By tag. If the mounted directory itself is on another member, its branch has the tag 0.
    branches: RwLock<HashMap<Tag, Arc<Branch>>>,
    /// Held while a branch is opened, or the references to its root are counted.
    grafting: Mutex<()>,
    /// Whether a branch that has been closed may have lost a change.
    has_loss: AtomicBool,
}

impl Forest {
    pub(crate) fn new(trunk: Arc<Services>) -> Arc<Self> {
        let (branches, grafting, has_loss) = Default::default();
        let forest = Arc::new(Self { trunk, branches, grafting, has_loss });
        let root = forest.trunk.inodes.table().entry(Ino::ROOT);
        if root.is_some_and(|root| is_remote_directory(&root)) {
            let _ = forest.open(&forest.trunk, Ino::ROOT, Tag::default());
        }
        forest
    }

    pub(super) fn trunk(&self) -> &Arc<Services> {
        &self.trunk
    }

    pub(super) fn tree(&self, tag: Tag) -> Option<Arc<Services>> {
        match self.branches.read().get(&tag) {
            Some(branch) => Some(branch.tree.clone()),
            None => (tag == Tag::default()).then(|| self.trunk.clone()),
        }
    }

    /// The inodes of the tree that has the mounted directory.
    pub(crate) fn top_inodes(&self) -> Arc<Inodes> {
        self.tree(Tag::default()).as_ref().unwrap_or(&self.trunk).inodes.clone()
    }

    /// Every tree, the trunk last.
    pub(super) fn trees(&self) -> Vec<Arc<Services>> {
        let branches = self.branches.read();
        branches.values().map(|branch| &branch.tree).chain([&self.trunk]).cloned().collect()
    }

    /// What to give the kernel for an entry of the cached directory `directory`: the root of a branch
    /// if there can be one, and otherwise the entry itself. Either counts as one of its references.
    pub(super) fn graft(
        &self,
        tree: &Arc<Services>,
        directory: Ino,
        entry: Entry,
    ) -> (Arc<Services>, Entry) {
        let root = (is_remote_directory(&entry) && tree.inodes.is_cached(directory))
            .then(|| self.branch_root(tree, &entry))
            .flatten();
        let Some((branch, root)) = root else { return (tree.clone(), entry) };
        tree.inodes.forget(entry.ino, 1);
        // The name is the parent's, and is looked up there again as often as a forwarded one.
        (branch, Entry { name_ttl: entry.name_ttl, ..root })
    }

    fn branch_root(&self, parent: &Arc<Services>, entry: &Entry) -> Option<(Arc<Services>, Entry)> {
        readers::before_waiting();
        let (_grafting, tag) = (self.grafting.lock(), Tag::from_seed(entry.info.qid.path));
        let known = self.branches.read().get(&tag).cloned();
        let references = parent.inodes.table().get(entry.ino).ok()?.lookups();
        let branch = match known {
            None if references == 1 => self.open(parent, entry.ino, tag).ok()?,
            Some(branch) if references == 2 && branch.parent.1 == entry.ino => branch,
            _ => return None,
        };
        if !Arc::ptr_eq(&branch.parent.0, parent) || branch.is_cut_off.load(Relaxed) {
            return None;
        }
        let mut root = branch.tree.inodes.table().add_lookup(Ino::ROOT).ok()?;
        if !root.is_fresh {
            // Asking the member would block this lookup if it is down. These will do for once.
            root.info.stat = entry.info.stat;
        }
        Some((branch.tree.clone(), root))
    }

    /// Connects to the member that has a forwarded directory.
    fn open(&self, parent: &Arc<Services>, ino: Ino, tag: Tag) -> Result<Arc<Branch>> {
        if self.branches.read().len() >= BRANCHES_MAX || !parent.inodes.is_extended(ino) {
            return Err(Errno::OPNOTSUPP);
        }
        let mut referred = None;
        let (target, timeout) = (refer(parent, ino, &mut referred)?, parent.common.timeout);
        let (sender, connected) = mpsc::channel();
        let connect = move || {
            if let Err(mpsc::SendError(Ok((late, _)))) =
                sender.send(Session::connect(target, timeout))
            {
                late.end();
            }
        };
        thread::Builder::new().spawn(connect).or(Err(Errno::AGAIN))?;
        let connected = connected.recv_timeout(PATIENCE).unwrap_or(Err(Errno::TIMEDOUT.into()));
        let kernel = parent.inodes.kernel().of_tree(tag);
        let tree =
            connected.and_then(|it| tree::start(&parent.common, kernel, it)).map_err(|error| {
                tracing::warn!(%error, "cannot reach another member; its files will be forwarded");
                Errno::HOSTUNREACH
            })?;
        parent.inodes.table().add_lookup(ino)?;
        let branch =
            Arc::new(Branch { tree, parent: (parent.clone(), ino), is_cut_off: false.into() });
        let renewed = branch.clone();
        let _ = thread::Builder::new()
            .name("refer".into())
            .spawn(move || renewed.keep_referred(referred));
        self.branches.write().insert(tag, branch.clone());
        Ok(branch)
    }

    /// Drops some of the kernel's references to an inode. It never waits for a server.
    pub(super) fn forget(self: &Arc<Self>, tag: Tag, ino: Ino, count: u64) {
        let is_unused = self.tree(tag).is_some_and(|tree| tree.inodes.forget(ino, count));
        if is_unused && ino == Ino::ROOT && tag != Tag::default() {
            let forest = self.clone();
            let _ = thread::Builder::new().spawn(move || forest.close_if_unused(tag));
        }
    }

    fn close_if_unused(&self, tag: Tag) {
        let branch = {
            let (_grafting, mut branches) = (self.grafting.lock(), self.branches.write());
            let Slot::Occupied(branch) = branches.entry(tag) else { return };
            let tree = &branch.get().tree;
            let is_used = tree.inodes.table().get(Ino::ROOT).is_ok_and(|root| root.lookups() > 0);
            if is_used || !tree.open_files.all().is_empty() {
                return;
            }
            branch.remove()
        };
        self.has_loss.fetch_or(tree::close(&branch.tree).is_err(), Relaxed);
        branch.parent.0.inodes.forget(branch.parent.1, 1);
    }

    /// Fails with EIO if a branch has been closed with a loss since the last call.
    pub(super) fn report_loss(&self) -> Result<()> {
        if self.has_loss.swap(false, Relaxed) { Err(Errno::IO) } else { Ok(()) }
    }

    /// Closes every tree, after an unmount. See [`tree::close`].
    pub(crate) fn close(&self) -> Result<()> {
        self.trees().iter().map(|tree| tree::close(tree)).fold(self.report_loss(), Result::and)
    }
}

impl Branch {
    /// Renews the referral until the branch is closed, and gets a new one whenever it has ended.
    fn keep_referred(&self, mut referred: Option<Arc<FidSlot>>) {
        let (session, mut renewed_at) = (self.tree.inodes.session(), Instant::now());
        // Since when the member has been up, and yet out of our reach.
        let mut unreached_since = None;
        while !session.connector().is_stopped() {
            thread::sleep(RENEWAL_TICK);
            let is_down = session.status().is_down();
            if is_down || renewed_at.elapsed() > REFERRAL / 5 {
                let target = refer(&self.parent.0, self.parent.1, &mut referred);
                unreached_since =
                    unreached_since.or(Some(Instant::now())).filter(|_| target.is_ok());
                renewed_at = Instant::now();
                session.connector().set_target(target);
            }
            unreached_since = unreached_since.filter(|_| is_down);
            self.is_cut_off
                .store(unreached_since.is_some_and(|it| it.elapsed() > PATIENCE), Relaxed);
        }
    }
}

fn is_remote_directory(Entry { info, .. }: &Entry) -> bool {
    // A view has a still higher bit.
    info.qid.path / REMOTE_QID == 1 && info.qid.typ.contains(QIdType::DIR) && !is_control(info)
}

/// Asks how to reach a forwarded directory on its own member. `referred` is the fid that has the
/// referral. That is renewed if it can be, and otherwise the inode's own fid gets a new one.
fn refer(parent: &Services, ino: Ino, referred: &mut Option<Arc<FidSlot>>) -> Result<Target> {
    let slot = RefCell::new(referred.take());
    let replies = caller::uninterruptible(|| {
        parent.inodes.session().exchange(Retry::Idempotent, |epoch| {
            let held = slot.take().filter(|slot| slot.is_bound(epoch));
            let held = held.map_or_else(|| parent.inodes.slot(ino, epoch), Ok)?;
            Ok(Request::Refer { fid: slot.borrow_mut().insert(held).fid() }.into())
        })
    })?;
    let Reply::Refer { address, server, aname } = replies.main()? else { return Err(Errno::IO) };
    *referred = slot.into_inner();
    Ok(Target {
        server: Address::Tcp(String::from_utf8_lossy(address).into()),
        fingerprint: Some(Fingerprint(server)),
        aname: aname.into(),
        is_referral: true,
    })
}
