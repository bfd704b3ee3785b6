//! Granta's store: a graph of files and indices (directories) in a checksummed, copy-on-write
//! image.
//!
//! [`open`] a [`Store`], then call the functions of [`object`], [`index`], [`file`](mod@file) and
//! [`xattr`] inside [`Store::run`]. Each run is one [`Step`]: it is atomic, in memory and across a
//! crash, and is durable once [`Store::sync`] has returned.
//!
//! The folders are layers. Each imports only from those listed before it:
//!
//! 1. `base`: ids, units, blocks and errors, and what a step can wait for.
//! 2. `device`: disks, and the replicas of an image acting as one disk.
//! 3. `format`: how the superblock, the log, the cylinder maps and catalog records lie on the disk.
//! 4. `btree`: the catalog, a copy-on-write B+tree that holds every record.
//! 5. `cylinders`: the cylinder maps and the allocator.
//! 6. `tables`: what features keep in memory, such as open drafts and held objects.
//! 7. `engine`: the cache, rolling back, commits, checkpoints and the accounting of space.
//! 8. `mvcc`: the step, and reading and writing records in the present, the past or a draft.
//! 9. `objects`: what one step can do to files, indices, edges, quotas and grants.
//! 10. `store`: running a step, checking it, and running it again after a wait.
//! 11. `features`: work of many steps: collecting, transactions, thinning history, copying trees.
//! 12. `runtime`: opening and recovery, background threads, and resolving waits.
//! 13. `admin`: dumps, check, repair, scrub and mirrors.
//! 14. `sim`: the simulator, which exists only in tests.
//!
//! The rest of this file is the public interface, grouped by topic. `docs/design.md` has the
//! formats and protocols.

mod admin;
mod base;
mod btree;
mod cylinders;
mod deprecated;
mod device;
mod engine;
mod features;
mod format;
mod mvcc;
mod objects;
mod runtime;
mod store;
mod tables;

#[cfg(test)]
mod sim;

pub use crate::deprecated::root::*;
pub use crate::{
    admin::{compact::compact, grow::grow, wipe::wipe},
    base::{
        block::{BLOCK_BYTES, BLOCK_SIZE, Page},
        error::{Damage, Error, OpenError, Refusal, Result},
        units::{
            BlockNo, ChangeSeq, ClientId, CylinderNo, DraftId, EdgeId, Gid, GrantId, Instant,
            LogPosition, MemberId, NodeId, ObjectId, PageNo, PassId, ReplicaId, Run, Slot,
            Timestamp, Uid,
        },
        would_block::WouldBlock,
    },
    device::{
        disk::{Disk, HostShare},
        file_disk::{Access, FileDisk},
        volume::Health,
    },
    engine::events::Events,
    features::gc::reclaim::reclaim,
    mvcc::{
        step::Step,
        view::{RetainedBy, View},
    },
    runtime::{
        background::Background,
        open::{create, format, is_blank, is_in_use, open},
        pace::Pace,
    },
    store::{
        handle::{CACHE_BYTES_MIN, Options, RetryState, Store},
        host_space::HostSpace,
        stats::Stats,
    },
    tables::holds::Hold,
};

/// Quota accounts.
pub mod account {
    pub use crate::{
        features::subtrees::adopt_tree,
        format::attr::EDGE_BYTES,
        objects::account::{Account, Quota, Usage, get, of, set_quota},
    };
}

/// Dumps: a tree as a stream of bytes, whole or incremental, and loading one back.
pub mod backup {
    pub use crate::admin::backup::{
        backup_error::BackupError,
        dump::Dump,
        load::Load,
        stream::{Decoder, Format, Summary},
    };
}

/// The offline check of an image. It writes nothing.
pub mod check {
    pub use crate::admin::check::{Report, run};
}

/// File classes, and what closing a file does in each.
pub mod class {
    pub use crate::deprecated::class::*;
    pub use crate::format::attr::Class;
    pub use crate::objects::class::{
        discard, finish, is_shown, mark_unpublished, may_hide, publish, set,
    };
}

/// The store's side of garbage collection: it shows the graph, and checks what is proposed.
pub mod collector {
    pub use crate::features::gc::collector::{
        Border, Cursor, Pass, Trial, losses, pass_needed, successors, successors_of_each,
    };
}

/// Compressing file data: the setting of an index, and doing the work on request.
pub mod compression {
    pub use crate::{
        base::unit::{BadCompression, Compression},
        features::compressor::{
            region::Report,
            rounds::{catch_up, compress_tree, is_pending},
        },
        objects::compression::{get, own, set},
    };
}

/// What has changed in a tree between two instants.
pub mod diff {
    pub use crate::features::diff::{
        changes::{Change, Diff},
        contents::TEXT_BYTES_MAX,
        patch::{FilePatch, PatchSide},
        state::Entry,
    };
}

/// Drafts: private changes that become real all at once, or never. A transaction is one.
pub mod draft {
    pub use crate::{
        features::transactions::draft::{Draft, Guarded, TRANSACTIONS_MAX},
        tables::drafts::{Outcome, READS_MAX},
    };
}

/// Encryption at rest.
pub mod encryption {
    pub use crate::{
        device::{
            disk::Encryption,
            key_file::{Key, KeyError},
        },
        runtime::encryption::{change_key, encrypt, unlock},
    };
}

/// The bytes of a file.
pub mod file {
    pub use crate::engine::bypass::{Bypass, BypassBuffer};
    pub use crate::format::attr::{INLINE_BYTES_MAX, SIZE_MAX};
    pub use crate::objects::{
        file::{bypass, read, read_to_vec, truncate, write, write_payload},
        payload::Payload,
        sink::Sink,
    };
}

/// Forks: writable copies of a tree that take no time or space to make.
pub mod fork {
    pub use crate::{
        features::forks::create::{ForkInfo, Plan, enclosing, top_above, tops, was_unchanged},
        tables::forks::DEPTH_MAX,
    };
}

/// Holding a tree still while it moves to another member.
pub mod freeze {
    pub use crate::{
        features::federation::freeze::{Freeze, Names, WAIT_MAX},
        mvcc::prepare::await_thaw,
    };
}

/// Grants: the records that capabilities depend on.
pub mod grant {
    pub use crate::deprecated::grant::*;
    pub use crate::{
        features::gc::grant_sweep::{HasEnded, Sweep},
        objects::grant::{
            ANCESTORS_MAX, FAMILY_MAX, Grant, Use, find, lent_since, made_at, make, next, revoke,
            spend,
        },
    };
}

/// The past: instants, snapshots, versions, and copies of what a tree was.
pub mod history {
    pub use crate::deprecated::history::*;
    pub use crate::{
        base::{
            proceed::Proceed,
            retention::{BadRetentionPolicy, RetentionPolicy, RetentionTier},
        },
        features::history::{
            last_change::last_change, maintenance::maintain, marking::mark_if_possible,
        },
        mvcc::{
            calendar::{at, current_instant as now},
            instants::{
                Reader, back_from, earliest_in, latest_in, mark, mark_before_deletion,
                mark_before_rename, oldest,
            },
        },
        objects::paths::last_path_to,
    };

    /// How the store's instants relate to the times that the host's clock showed.
    pub mod calendar {
        pub use crate::{
            features::history::eras::{instants_of, time_of},
            mvcc::calendar::{instant_of, now},
        };
    }

    /// Finding what was deleted, and the last whole state of a tree that went one name at a time.
    pub mod deletion {
        pub use crate::features::history::{
            deleted::{Ending, bindings, ending, last_state, shown_at},
            deletion::whole_states,
        };
    }

    /// Keeps: a least number of versions for a name.
    pub mod keep {
        pub use crate::objects::keep::{
            KEEP_MAX, follow_rename, get, is_set, refresh, refresh_file, set,
        };
    }

    /// The indices that a path has led through, including deleted and replaced ones.
    pub mod lineage {
        pub use crate::features::history::lineage::{
            Binding, Exit, Lineage, Route, bindings, trace,
        };
    }

    /// Erasing from history every file that a path has named.
    pub mod purge {
        pub use crate::features::history::purge::{
            Findings, Obstacle, Report, Subjects, erase, run,
        };
    }

    /// Snapshots: instants that have names, and last until they are deleted.
    pub mod snapshot {
        pub use crate::mvcc::snapshot::{Snapshot, create, delete, find, list};
    }

    /// Making a place equal to a tree of some instant, without copying data: clones and restores.
    pub mod tree_copy {
        pub use crate::features::tree_copy::{
            options::{Destination, Guard, Purpose, Sharing},
            state::TreeCopy,
            task::Progress,
        };
    }

    /// The contents that a name has had.
    pub mod versions {
        pub use crate::objects::versions::{
            Name, Version, covering, ended_at, find, has_had, list, next_name,
        };
    }
}

/// Indices, which clients see as directories, and their edges.
pub mod index {
    pub use crate::deprecated::index::*;
    pub use crate::{
        base::object_path::{ObjectPath, printable},
        format::{edge::Edge, name::NAME_BYTES_MAX},
        objects::{
            edge::{edges, edges_to},
            index::{
                Removal, create, create_unnamed, exchange, find, is_within, list, locate, lookup,
                name_unnamed, preserve, preserve_under, rehome, remove, rename, within_since,
            },
            paranoia::{any_paranoia, paranoia, set_paranoia},
            paths::path_to,
        },
    };
}

/// Applying a fork's changes to its origin.
pub mod merge {
    pub use crate::features::merge::{
        apply::merge,
        options::{Clash, Outcome, Prefer, Report, Runner},
    };
}

/// Adding, removing and refreshing the replicas of an image.
pub mod mirror {
    pub use crate::{
        admin::mirror::{
            Roster, attach, attach_absent, attach_path, canonical, enlist, is_attached, remove,
            resync, roster,
        },
        device::volume::REPLICAS_MAX,
    };
}

/// The attributes that every file and index has.
pub mod object {
    pub use crate::{
        format::attr::{Attr, Device, Flags, Home, Kind, Listing, Meta, Template},
        objects::object::{attr, find, hold, is_alive, note_access, set_meta},
        objects::queue::held_without_names,
    };
}

/// The shape of the graph and of the free space, for drawing pictures.
pub mod outline {
    pub use crate::admin::outline::{Cylinder, Graph, Part, cylinder};
}

/// Edges between the members of a cluster.
pub mod portal {
    pub use crate::deprecated::portal::*;
    pub use crate::objects::portal::{
        Portal, TargetInfo, destination, enable, export, export_edges, exports_from, find_export,
        homeless_since, is_enabled, make, redirect, release, reserve,
    };

    /// What a path in a moved tree is called on the members that held the tree before.
    pub mod aliases {
        pub use crate::features::federation::aliases::{Alias, Search};
    }
}

/// The offline repair of a damaged image.
pub mod repair {
    pub use crate::admin::repair::{Report, run};
}

/// Reading every copy of every block while the store serves, and healing bad ones.
pub mod scrub {
    pub use crate::admin::scrub::{Report, run};
}

/// Replacing the secret behind capabilities.
pub mod secret {
    pub use crate::admin::secret::{Report, replace};
}

/// For clients that cache and reconnect: which of their changes were kept, and what others
/// changed.
pub mod stamp {
    pub use crate::{
        mvcc::changes::{Changes, Observer},
        objects::stamp::{Session, begin, end, set},
    };
}

/// A standby: a replica on another machine, which can take the server's place.
pub mod standby {
    pub use crate::{
        admin::standby::{
            filling::{expect_no_others, fill, set_absent, set_epoch},
            receiving::{Blueprint, Description, Holdings, format, prepare},
        },
        device::{disk::Remote, volume::is_host_full},
    };
}

/// This store's side of a commit across the members of a cluster.
pub mod two_phase {
    pub use crate::{
        base::units::TransactionId,
        features::transactions::two_phase::{WAIT_MAX, current, decide},
        mvcc::prepare::{await_object, await_snapshot, await_time, prepare_snapshot},
    };
}

/// What takes the space, and what deleting it would free.
pub mod usage {
    pub use crate::admin::usage::{Share, Usage, measure};
}

/// Following the changes to a tree as they are made.
pub mod watch {
    pub use crate::{
        features::watch::{
            events::Event,
            feed::{Batch, Feed, set_waker, was_lost},
            locator::Position,
        },
        tables::journal::{Aspects, Waker},
    };
}

/// Extended attributes.
pub mod xattr {
    pub use crate::objects::xattr::{
        NAME_BYTES_MAX, TOTAL_BYTES_MAX, VALUE_BYTES_MAX, get, names, set,
    };
}

/// Reserving, freeing, searching and copying ranges of files.
pub mod ranges {
    pub use crate::objects::ranges::{Span, fill, punch, share, span_at};
}

/// Letting a client report a change as made before the store has seen it.
pub mod delegation {
    pub use crate::{
        features::delegation::{
            adopt, await_all, draw, end, grant, is_held_by, look_on, serve, settle, take_numbers,
            top_up, use_number,
        },
        store::handle::Recaller,
        tables::delegations::OBJECT_CREDIT,
    };
}
