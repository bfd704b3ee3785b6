//! Joins several servers, the members of a cluster, into one name space. A lone fsd starts none of
//! this. `docs/design/cluster.md` describes the protocols.
//!
//! There are two ways in. From above, a connection gives each request to the [`router`]. From
//! below, there is only the `Cluster` trait of `services`. No files here import each other in a
//! circle.
//!
//! Reaching etcd and other members:
//!
//! - [`health`]: whether the last attempt to reach one of them failed.
//! - [`etcd`]: all that is kept in etcd.
//! - [`rpc`]: the messages that members send each other.
//! - [`tether`]: ends the connections to a server whose standby has taken over.
//! - [`member`]: one member, and how to connect to it.
//! - [`link`]: the 9P connections to members that are made for one client.
//! - [`membership`]: the cluster's state in this server.
//! - [`runtime`]: passes between async code and code that blocks.
//! - [`ask`]: sends an RPC and decodes its reply.
//!
//! Work that spans members:
//!
//! - [`two_phase`]: coordinates a two-phase commit, and learns its outcome.
//! - [`transactions`]: users' transactions.
//! - [`collector`]: collects cycles of garbage.
//! - [`voting`]: prepares this member's part of a two-phase commit.
//! - [`edges`]: makes edges to other members, and releases their targets.
//! - [`moving`]: moves a tree to another member.
//! - [`purging`]: purges the history that a moved tree has left behind.
//! - [`revoking`]: revokes a grant that another member has made.
//! - [`report`]: the `cluster` command, and metrics.
//!
//! Forwarding clients' requests:
//!
//! - [`credentials`]: tells another member who a client is.
//! - [`remote_fid`]: a client's fid whose file is on another member.
//! - [`requests`]: classifies 9P requests.
//! - [`forwarding`]: carries out a request on another member.
//! - [`referrals`]: lets a forwarded mount come to this server itself.
//!
//! Entry points:
//!
//! - [`router`]: decides whether a request is served here or forwarded.
//! - [`peer`]: authenticates a connection from another member.
//! - [`calls`]: answers the RPCs of another member.
//! - [`service`]: implements the `Cluster` trait.
//! - [`join`]: the cluster's flags, and joining it at startup.

mod ask;
pub(crate) mod calls;
mod collector;
mod credentials;
mod edges;
pub(crate) mod etcd;
mod forwarding;
mod health;
pub(crate) mod join;
mod link;
pub(crate) mod member;
pub(crate) mod membership;
mod moving;
pub(crate) mod peer;
mod purging;
mod referrals;
mod remote_fid;
pub(crate) mod report;
mod requests;
mod revoking;
pub(crate) mod router;
mod rpc;
mod runtime;
mod service;
mod tether;
mod transactions;
mod two_phase;
mod voting;
