//! Many servers, one name space. A lone fsd starts none of this.
//!
//! [`etcd`] holds the list of members, the collector's lease and the outcome of each two-phase
//! commit ([`two_phase`]). Members speak to one another over [`peer`] connections, which carry either
//! [`calls`] of their own or the requests of a client.
//!
//! There are two ways in. From above, a connection gives each request to the [`router`], which sends
//! it on if its fid is on another member ([`remote_fid`]), and otherwise passes it down. From below, there is
//! only the `Cluster` trait of `services`, which [`service`] implements.

pub(crate) mod calls;
pub(crate) mod collector;
pub(crate) mod credentials;
pub(crate) mod edges;
pub(crate) mod etcd;
pub(crate) mod health;
pub(crate) mod join;
pub(crate) mod membership;
pub(crate) mod moving;
pub(crate) mod peer;
pub(crate) mod purging;
pub(crate) mod remote_fid;
pub(crate) mod report;
pub(crate) mod revoking;
pub(crate) mod router;
pub(crate) mod runtime;
pub(crate) mod service;
pub(crate) mod transactions;
pub(crate) mod two_phase;
