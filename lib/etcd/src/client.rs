//! The connection to one etcd node, and the calls that it carries.
//!
//! Invariants: a request is sent twice only if etcd refused the first for its token, so no write
//! is applied twice.

use crate::{
    error::Error,
    messages::{
        AuthenticateResponse, Compare, Credentials, GrantRole, KeyValue, LeaseGrant, LeaseId,
        LeaseResponse, Range, RangeResponse, Txn, TxnOp, TxnResponse,
    },
};
use prost::Message;
use std::sync::Arc;
use tokio::sync::Mutex;
use tonic::{
    Code, Request, Status,
    client::Grpc,
    metadata::AsciiMetadataValue as Token,
    transport::{Channel, ClientTlsConfig, Endpoint},
};
use tonic_prost::ProstCodec;

/// How to connect. The default is plain HTTP/2 with no credentials.
#[derive(Clone, Default)]
pub struct ConnectOptions {
    tls: Option<ClientTlsConfig>,
    credentials: Option<Credentials>,
}

impl ConnectOptions {
    /// Plain HTTP/2 with no credentials.
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses TLS, with these authorities and this client certificate.
    #[must_use]
    pub fn with_tls(self, tls: ClientTlsConfig) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// Logs in as one of etcd's users.
    #[must_use]
    pub fn with_user(self, user: &str, password: &str) -> Self {
        Self {
            credentials: Some(Credentials { user: user.into(), password: password.into() }),
            ..self
        }
    }

    /// An `address` without a scheme gets `https://` if there are TLS options, and else `http://`.
    fn endpoint(&self, address: &str) -> Result<Endpoint, Error> {
        let usual = if self.tls.is_some() { "https" } else { "http" };
        let (scheme, rest) = address.split_once("://").unwrap_or((usual, address));
        let url = format!("{scheme}://{rest}").parse();
        let endpoint = Channel::builder(
            url.map_err(|error| Error::Endpoint(format!("invalid uri: {error}")))?,
        );
        match (scheme, self.tls.clone()) {
            ("http", None) => Ok(endpoint),
            ("https", tls) => endpoint.tls_config(tls.unwrap_or_default()).map_err(Error::Tls),
            _ => Err(Error::Endpoint(format!("{address} must start with {usual}://"))),
        }
    }
}

/// A connection to one etcd node. It is opened by the first call, and again by the first call after
/// it breaks. Clones share the connection and the login.
#[derive(Clone)]
pub struct Client {
    channel: Channel,
    credentials: Option<Credentials>,
    /// What etcd gave for the credentials. It stays locked during a login, so that calls that find
    /// the same token expired cause only one login.
    token: Arc<Mutex<Option<Token>>>,
}

impl Client {
    /// Makes a client for `[SCHEME://]HOST:PORT`. If there are credentials it logs in at once, and
    /// again whenever its token expires. Otherwise it sends nothing yet.
    pub async fn connect(address: &str, options: ConnectOptions) -> Result<Self, Error> {
        let channel = options.endpoint(address)?.connect_lazy();
        let client = Self { channel, credentials: options.credentials, token: Arc::default() };
        client.replace_token(None).await?;
        Ok(client)
    }

    /// Reads one key. The read goes through a quorum, so it sees every write that has finished.
    pub async fn get(&self, key: &str) -> Result<Option<KeyValue>, Error> {
        Ok(self.range(Range::one(key)).await?.pop())
    }

    /// Reads all keys that start with `prefix`, in order, through a quorum.
    pub async fn get_prefixed(&self, prefix: &str) -> Result<Vec<KeyValue>, Error> {
        self.range(Range::prefixed(prefix)).await
    }

    async fn range(&self, range: Range) -> Result<Vec<KeyValue>, Error> {
        let response: RangeResponse = self.call("/etcdserverpb.KV/Range", range).await?;
        Ok(response.pairs)
    }

    /// Makes all the `writes` atomically if `condition` holds, and returns whether it held.
    pub async fn txn(&self, condition: Compare, writes: Vec<TxnOp>) -> Result<bool, Error> {
        let txn = Txn { compare: vec![condition], success: writes };
        let response: TxnResponse = self.call("/etcdserverpb.KV/Txn", txn).await?;
        Ok(response.succeeded)
    }

    /// Starts a lease that ends if it is not renewed for `seconds`, and returns its id.
    pub async fn lease_grant(&self, seconds: i64) -> Result<i64, Error> {
        let response: LeaseResponse =
            self.call("/etcdserverpb.Lease/LeaseGrant", LeaseGrant { seconds }).await?;
        Ok(response.id)
    }

    /// Renews a lease once. Returns false if it has already ended.
    pub async fn lease_keep_alive(&self, id: i64) -> Result<bool, Error> {
        // etcd declares this call as a stream each way. On the wire, an ordinary call is a stream
        // of one message that is read to its end, which etcd's metrics count as a success.
        let response: LeaseResponse =
            self.call("/etcdserverpb.Lease/LeaseKeepAlive", LeaseId { id }).await?;
        Ok(response.seconds > 0)
    }

    /// Ends a lease now, which deletes the keys that were put with it.
    pub async fn lease_revoke(&self, id: i64) -> Result<(), Error> {
        self.call("/etcdserverpb.Lease/LeaseRevoke", LeaseId { id }).await
    }

    /// Creates the user `root` and makes etcd demand a login from then on. Tests use this to set up
    /// an etcd.
    pub async fn enable_auth(&self, root_password: &str) -> Result<(), Error> {
        let root = Credentials { user: "root".into(), password: root_password.into() };
        let role = GrantRole { user: "root".into(), role: "root".into() };
        () = self.call("/etcdserverpb.Auth/UserAdd", root).await?;
        () = self.call("/etcdserverpb.Auth/UserGrantRole", role).await?;
        self.call("/etcdserverpb.Auth/AuthEnable", ()).await
    }

    /// Sends a request with the current token. If that has expired, logs in and sends it once more.
    async fn call<Q, A>(&self, method: &'static str, request: Q) -> Result<A, Error>
    where
        Q: Message + Clone + 'static,
        A: Message + Default + 'static,
    {
        let token = self.token.lock().await.clone();
        match self.send(method, request.clone(), token.clone()).await {
            Err(status) if status.code() == Code::Unauthenticated && token.is_some() => {
                Ok(self.send(method, request, self.replace_token(token).await?).await?)
            }
            response => Ok(response?),
        }
    }

    /// Logs in, unless another call has already replaced `expired`. Returns the token to use.
    async fn replace_token(&self, expired: Option<Token>) -> Result<Option<Token>, Status> {
        let mut token = self.token.lock().await;
        if let Some(credentials) = self.credentials.clone().filter(|_| *token == expired) {
            let response: AuthenticateResponse =
                self.send("/etcdserverpb.Auth/Authenticate", credentials, None).await?;
            let parsed = response.token.parse();
            *token = Some(parsed.map_err(|_| Status::internal("etcd sent a malformed token"))?);
        }
        Ok(token.clone())
    }

    async fn send<Q, A>(
        &self,
        method: &'static str,
        message: Q,
        token: Option<Token>,
    ) -> Result<A, Status>
    where
        Q: Message + 'static,
        A: Message + Default + 'static,
    {
        let mut request = Request::new(message);
        if let Some(token) = token {
            request.metadata_mut().insert("token", token);
        }
        let path = method.try_into().expect("the methods in this file are valid paths");
        let mut grpc = Grpc::new(self.channel.clone());
        grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
        Ok(grpc.unary(request, path, ProstCodec::default()).await?.into_inner())
    }
}
