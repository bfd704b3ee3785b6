//! Many servers, one name space. A lone fsd starts none of this.
//!
//! [`etcd`] holds the list of members, the collector's lease and the outcome of each two-phase
//! commit ([`two_phase`]). Members speak to one another over [`peer`] connections, which carry either
//! [`calls`] of their own or the requests of a client.
//!
//! There are two ways in. From above, a connection gives each request to the [`router`], which sends
//! it on if its fid is on another member ([`remote_fid`]), and otherwise passes it down. From below, there is
//! only the `Cluster` trait of `services`, which [`service`] implements.

pub mod calls;
pub mod collector;
pub mod credentials;
pub mod edges;
pub mod etcd;
pub mod health;
pub mod join;
pub mod membership;
pub mod moving;
pub mod peer;
pub mod purging;
pub mod remote_fid;
pub mod report;
pub mod revoking;
pub mod router;
pub mod runtime;
pub mod service;
pub mod transactions;
pub mod two_phase;
