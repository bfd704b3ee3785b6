//! The flags that configure a cluster, joining it at startup, and staying registered in etcd.

use super::{
    calls, edges,
    etcd::{Etcd, Record},
    member::Member,
    membership::{ClusterService, HasMembership, Membership},
    two_phase,
};
use crate::{base::fault::Result, services::server::Server};
use anyhow::{Context, anyhow, bail, ensure};
use futures_util::{FutureExt, future::BoxFuture};
use granta_etcd::{Certificate, ConnectOptions, Identity, TlsOptions};
use granta_store::portal;
use granta_wire::Errno;
use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

/// How often the lease in etcd is renewed, and the list of members is read.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster")]
#[group(id = "membership")]
pub(crate) struct Args {
    /// Join the cluster that this etcd keeps: its client URLs, with commas between. Needs --name
    /// and --listen
    #[arg(
        long,
        env = "GRANTA_FSD_CLUSTER",
        value_name = "ENDPOINTS",
        value_delimiter = ',',
        value_parser = parse_endpoints
    )]
    cluster: Vec<String>,
    /// This server's name in the cluster
    #[arg(long, env = "GRANTA_FSD_NAME", value_parser = parse_name)]
    name: Option<String>,
    /// Where the other members reach this one [default: as --listen]
    #[arg(
        long,
        env = "GRANTA_FSD_ADVERTISE",
        value_name = "HOST:PORT",
        value_parser = parse_address
    )]
    advertise: Option<String>,
    /// Where in etcd the cluster's keys are
    #[arg(long, env = "GRANTA_FSD_ETCD_PREFIX", value_name = "KEY", default_value = "/granta")]
    etcd_prefix: String,
    /// The authority that has signed etcd's certificate, as PEM [default: the host's own]
    #[arg(long, env = "GRANTA_FSD_ETCD_CA", value_name = "FILE")]
    etcd_ca: Option<PathBuf>,
    /// A certificate to show etcd, as PEM
    #[arg(long, env = "GRANTA_FSD_ETCD_CERT", value_name = "FILE")]
    etcd_cert: Option<PathBuf>,
    /// The private key of that certificate, as PEM
    #[arg(long, env = "GRANTA_FSD_ETCD_KEY", value_name = "FILE")]
    etcd_key: Option<PathBuf>,
    /// A file that holds USER:PASSWORD for etcd
    #[arg(long, env = "GRANTA_FSD_ETCD_CREDENTIALS", value_name = "FILE")]
    etcd_credentials: Option<PathBuf>,
}

fn parse_name(text: &str) -> anyhow::Result<String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    ensure!(
        is_plain && (1..=64).contains(&text.len()),
        "a name has 1 to 64 letters, digits, dots, dashes and underscores"
    );
    Ok(text.into())
}

fn parse_address(text: &str) -> anyhow::Result<String> {
    let is_whole = text.rsplit_once(':').is_some_and(|(host, port)| {
        !host.is_empty() && !host.contains(['/', '@', ' ']) && port.parse::<u16>().is_ok()
    });
    ensure!(is_whole, "give HOST:PORT");
    Ok(text.into())
}

/// Checks and tidies etcd's URLs. The settings file may give several in one string, with commas.
fn parse_endpoints(text: &str) -> anyhow::Result<String> {
    let normalize = |url: &str| {
        let url = url.trim().trim_end_matches('/');
        let address = url.strip_prefix("http://").or(url.strip_prefix("https://")).unwrap_or(url);
        parse_address(address)
            .map(|_| url.to_owned())
            .map_err(|_| anyhow!("give http://HOST:PORT or https://HOST:PORT"))
    };
    Ok(text.split(',').map(normalize).collect::<anyhow::Result<Vec<_>>>()?.join(","))
}

fn read(path: &Path) -> anyhow::Result<String> {
    granta_service::read_text(path).with_context(|| path.display().to_string())
}

/// A cluster that has yet to be joined.
pub(crate) struct JoinPlan {
    pub etcd: Etcd,
    pub name: String,
    /// The address that this server advertises.
    pub address: String,
}

impl Args {
    pub(crate) fn is_given(&self) -> bool {
        !self.cluster.is_empty()
    }

    /// What is wrong with this combination of flags, if anything. `listens` says whether fsd has
    /// `--listen`.
    pub(crate) fn usage_error(&self, listens: bool) -> Option<&'static str> {
        let has_tls = self.etcd_ca.is_some() || self.etcd_cert.is_some();
        let faults = [
            (self.cluster.is_empty() && self.name.is_some(), "--name needs --cluster"),
            (
                !self.cluster.is_empty() && (self.name.is_none() || !listens),
                "--cluster needs --name and --listen",
            ),
            (
                self.etcd_cert.is_some() != self.etcd_key.is_some(),
                "--etcd-cert and --etcd-key go together",
            ),
            (
                has_tls && self.cluster.iter().any(|url| url.starts_with("http://")),
                "with a certificate, the endpoints of --cluster must be https://",
            ),
        ];
        faults.into_iter().find_map(|(holds, words)| holds.then_some(words))
    }

    /// Reads the files that the flags name, and returns `None` on a lone server. `bound` is the TCP
    /// address that fsd listens on.
    pub(crate) fn plan(self, bound: Option<SocketAddr>) -> anyhow::Result<Option<JoinPlan>> {
        let Some((name, bound)) = self.name.zip(bound).filter(|_| !self.cluster.is_empty()) else {
            return Ok(None);
        };
        ensure!(
            self.advertise.is_some() || !bound.ip().is_unspecified(),
            "the other members cannot reach {bound}; give --advertise HOST:PORT"
        );
        let mut credentials = None;
        if let Some(path) = &self.etcd_credentials {
            let text = read(path)?;
            let (user, password) = text
                .trim()
                .split_once(':')
                .with_context(|| format!("{} must hold USER:PASSWORD", path.display()))?;
            credentials = Some((user.into(), password.into()));
        }
        let mut tls = match &self.etcd_ca {
            Some(path) => {
                Some(TlsOptions::new().ca_certificate(Certificate::from_pem(read(path)?)))
            }
            None => {
                let is_secure = self.etcd_cert.is_some()
                    || self.cluster.iter().any(|url| url.starts_with("https://"));
                is_secure.then(|| TlsOptions::new().with_native_roots())
            }
        };
        if let Some((cert, key)) = self.etcd_cert.zip(self.etcd_key) {
            let identity = Identity::from_pem(read(&cert)?, read(&key)?);
            tls = tls.map(|tls| tls.identity(identity));
        }
        let options = tls.into_iter().fold(ConnectOptions::new(), ConnectOptions::with_tls);
        let etcd = Etcd::new(
            self.cluster.join(",").split(',').map(String::from).collect(),
            &self.etcd_prefix,
            options,
            credentials,
        );
        Ok(Some(JoinPlan { etcd, name, address: self.advertise.unwrap_or(bound.to_string()) }))
    }
}

/// Registers in etcd, and starts the cluster's background tasks. Fails if etcd refuses this server.
/// If etcd only cannot be reached, the server starts anyway and registers later. `standby` is the
/// address of the member's other server, if it is a pair.
pub(crate) async fn join(
    server: &Arc<Server>,
    JoinPlan { etcd, name, address }: JoinPlan,
    standby: Option<String>,
) -> anyhow::Result<()> {
    let me =
        Member::new(Record { name, address, key: server.grants().keys().fingerprint.0, standby });
    let (members, two_phase, parts, moving, candidates, etcd_health) = Default::default();
    let runtime = tokio::runtime::Handle::current();
    let cluster = ClusterService::of(server).membership.get_or_init(|| Membership {
        me,
        etcd,
        etcd_health,
        advertised: Default::default(),
        members,
        two_phase,
        parts,
        moving,
        candidates,
        runtime,
        answer: calls::answer,
    });
    cluster.learn(Vec::new());
    if let Err(fault) = cluster.stay_registered().await
        && fault.errno() != Errno::HOSTDOWN
    {
        bail!("cannot join the cluster: {}", fault.explanation());
    }
    server.store().run(portal::enable)?;
    server.federation().enable();
    tokio::spawn(two_phase::resolve_in_doubt(server.clone()));
    tokio::spawn(two_phase::clean_up_commits(server.clone()));
    tokio::spawn(edges::reconcile_forever(server.clone()));
    // Renewal has a task of its own, so that a slow request to etcd cannot delay it.
    tokio::spawn(repeat(server.clone(), |_, cluster| cluster.etcd.renew().boxed()));
    tokio::spawn(repeat(server.clone(), |server, cluster| {
        // A deposed server must not put its address back.
        server.lease().held().then(|()| cluster.stay_registered()).map(drop).boxed()
    }));
    Ok(())
}

/// Runs `work` once in each [`RENEWAL_INTERVAL`], and when this member's record changes, until the
/// server stops.
async fn repeat(
    server: Arc<Server>,
    work: for<'a> fn(&'a Server, &'a Membership) -> BoxFuture<'a, ()>,
) {
    while let Ok(cluster) = server.membership()
        && !server.lifecycle().is_stopping()
    {
        let pause = tokio::time::timeout(RENEWAL_INTERVAL, cluster.advertised.notified());
        let _ = tokio::join!(work(&server, cluster), pause);
    }
}

impl Membership {
    async fn stay_registered(&self) -> Result<()> {
        let stayed =
            self.etcd.stay_registered(&self.me.record()).await.map(|members| self.learn(members));
        self.etcd_health.note("etcd", &stayed);
        stayed
    }

    /// Gives up the lease in etcd, so that other members need not wait for it to expire.
    pub(crate) async fn leave(&self) {
        let _ = tokio::time::timeout(RENEWAL_INTERVAL, self.etcd.leave()).await;
    }
}
