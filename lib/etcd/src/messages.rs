//! The protobuf messages that the client sends and receives.
//!
//! Each has only the fields that Granta uses, since protobuf skips unknown fields and gives absent
//! ones their default. A `oneof` is declared as optional fields, which are encoded the same way.
//!
//! Invariants: each tag and type is the one in etcd's `api/etcdserverpb/rpc.proto` or
//! `api/mvccpb/kv.proto`. At most one field of a `oneof` is set.

use prost::Message;

/// A key as etcd has it now.
#[derive(Clone, Message)]
pub struct KeyValue {
    #[prost(bytes, tag = 1)]
    key: Vec<u8>,
    #[prost(bytes, tag = 5)]
    value: Vec<u8>,
    #[prost(int64, tag = 6)]
    lease: i64,
}

impl KeyValue {
    /// The whole key, including any prefix that was asked for.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// What is stored under the key. It may be empty.
    pub fn value(&self) -> &[u8] {
        &self.value
    }

    /// The id of the lease whose end deletes the key, or 0 if the key is permanent.
    pub fn lease(&self) -> i64 {
        self.lease
    }
}

/// The condition of a transaction. It always tests for equality, which is etcd's default.
#[derive(Clone, Message)]
pub struct Compare {
    /// Which property of the key is tested: `VERSION` or `VALUE`.
    #[prost(int32, tag = 2)]
    target: i32,
    #[prost(bytes, tag = 3)]
    key: Vec<u8>,
    #[prost(int64, optional, tag = 4)]
    version: Option<i64>,
    #[prost(bytes, optional, tag = 7)]
    value: Option<Vec<u8>>,
}

impl Compare {
    const VERSION: i32 = 0;
    const VALUE: i32 = 3;

    /// Holds if the key exists and has exactly this value.
    pub fn has(key: &str, value: &[u8]) -> Self {
        Self { target: Self::VALUE, key: key.into(), version: None, value: Some(value.into()) }
    }

    /// Holds if the key does not exist, which etcd expresses as version 0.
    pub fn is_absent(key: &str) -> Self {
        Self { target: Self::VERSION, key: key.into(), version: Some(0), value: None }
    }
}

/// One write of a transaction. etcd calls it `RequestOp`.
#[derive(Clone, Message)]
pub struct TxnOp {
    #[prost(message, optional, tag = 2)]
    put: Option<Put>,
    #[prost(message, optional, tag = 3)]
    delete: Option<Range>,
}

impl TxnOp {
    /// Creates or replaces a key. With a `lease`, etcd deletes the key when that lease ends.
    /// Without one the key is permanent, even if it had a lease before.
    pub fn put(key: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>, lease: Option<i64>) -> Self {
        let put = Put { key: key.into(), value: value.into(), lease: lease.unwrap_or(0) };
        Self { put: Some(put), delete: None }
    }

    /// Deletes a key, if it exists.
    pub fn delete(key: impl Into<Vec<u8>>) -> Self {
        Self { put: None, delete: Some(Range::one(key)) }
    }
}

/// `PutRequest`.
#[derive(Clone, Message)]
struct Put {
    #[prost(bytes, tag = 1)]
    key: Vec<u8>,
    #[prost(bytes, tag = 2)]
    value: Vec<u8>,
    #[prost(int64, tag = 3)]
    lease: i64,
}

/// `RangeRequest` and `DeleteRangeRequest`: the keys from `key` up to but excluding `end`.
#[derive(Clone, Message)]
pub(crate) struct Range {
    #[prost(bytes, tag = 1)]
    key: Vec<u8>,
    /// Empty means `key` alone.
    #[prost(bytes, tag = 2)]
    end: Vec<u8>,
}

impl Range {
    pub(crate) fn one(key: impl Into<Vec<u8>>) -> Self {
        Self { key: key.into(), end: Vec::new() }
    }

    /// The keys that start with `prefix`. For `live/` the range ends at `live0`, since `0` is the
    /// byte after `/`. etcd refuses an empty prefix.
    pub(crate) fn prefixed(prefix: &str) -> Self {
        let mut end = Vec::from(prefix);
        if let Some(last) = end.last_mut() {
            // This cannot overflow: UTF-8 has no byte 0xff.
            *last += 1;
        }
        Self { key: prefix.into(), end }
    }
}

/// `RangeResponse`.
#[derive(Message)]
pub(crate) struct RangeResponse {
    #[prost(message, repeated, tag = 2)]
    pub(crate) pairs: Vec<KeyValue>,
}

/// `TxnRequest`: the writes in `success` are made if all of `compare` holds.
#[derive(Clone, Message)]
pub(crate) struct Txn {
    #[prost(message, repeated, tag = 1)]
    pub(crate) compare: Vec<Compare>,
    #[prost(message, repeated, tag = 2)]
    pub(crate) success: Vec<TxnOp>,
}

/// `TxnResponse`.
#[derive(Message)]
pub(crate) struct TxnResponse {
    #[prost(bool, tag = 2)]
    pub(crate) succeeded: bool,
}

/// `LeaseGrantRequest`.
#[derive(Clone, Message)]
pub(crate) struct LeaseGrant {
    #[prost(int64, tag = 1)]
    pub(crate) seconds: i64,
}

/// `LeaseKeepAliveRequest` and `LeaseRevokeRequest`.
#[derive(Clone, Message)]
pub(crate) struct LeaseId {
    #[prost(int64, tag = 1)]
    pub(crate) id: i64,
}

/// `LeaseGrantResponse` and `LeaseKeepAliveResponse`.
#[derive(Message)]
pub(crate) struct LeaseResponse {
    #[prost(int64, tag = 2)]
    pub(crate) id: i64,
    /// The time left. It is not positive if the lease has ended.
    #[prost(int64, tag = 3)]
    pub(crate) seconds: i64,
}

/// `AuthenticateRequest` and `AuthUserAddRequest`.
#[derive(Clone, Message)]
#[prost(skip_debug)]
pub(crate) struct Credentials {
    #[prost(string, tag = 1)]
    pub(crate) user: String,
    #[prost(string, tag = 2)]
    pub(crate) password: String,
}

/// `AuthenticateResponse`.
#[derive(Message)]
pub(crate) struct AuthenticateResponse {
    #[prost(string, tag = 2)]
    pub(crate) token: String,
}

/// `AuthUserGrantRoleRequest`.
#[derive(Clone, Message)]
pub(crate) struct GrantRole {
    #[prost(string, tag = 1)]
    pub(crate) user: String,
    #[prost(string, tag = 2)]
    pub(crate) role: String,
}
