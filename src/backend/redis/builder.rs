use std::{
    fmt,
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Duration,
};

use redis::aio::ConnectionLike;

use super::{
    RedisBackend, Server, Shared,
    batch::Batcher,
    format::Namespace,
    link::{Certificates, Connection, Link},
    refusals::Refusals,
    store::RedisStore,
    wake::Bells,
};
use crate::{backend::Roster, clock::Clock, error::Error, quota::Quota};

const SHORTEST_LEASE: Duration = Duration::from_millis(30);

/// Sets up a [`RedisBackend`].
#[derive(Clone)]
#[must_use]
pub struct RedisBackendBuilder {
    target: Target,
    prefix: String,
    lease: Duration,
    clock: Option<Clock>,
    certificates: Certificates,
}

#[derive(Clone)]
enum Target {
    Url(String),
    Connection(Connection),
}

impl RedisBackendBuilder {
    pub(super) fn new(url: String) -> Self {
        Self::to(Target::Url(url))
    }

    /// Starts a backend on a connection that you already have, such as a `ConnectionManager` or a
    /// `ClusterConnection` of the `redis` crate.
    ///
    /// Reconnecting and following a failover are then up to that connection. It cannot subscribe,
    /// so waiters for a slot poll: every 20 ms at the front of the queue, and less often behind.
    pub fn from_connection(
        connection: impl ConnectionLike + Clone + Send + Sync + 'static,
    ) -> Self {
        Self::to(Target::Connection(Connection::given(connection)))
    }

    fn to(target: Target) -> Self {
        let (lease, certificates) = (Duration::from_secs(10), Certificates::default());
        Self { target, prefix: "weir".into(), lease, clock: None, certificates }
    }

    /// What every key's name starts with: `weir` unless told.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// How long a slot stays taken after its node has died: 10 seconds unless told. A living node
    /// renews its leases three times in that span.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.lease = lease;
        self
    }

    /// Takes the time from `clock` in place of Redis's `TIME`, which some hosted servers forbid.
    /// The nodes' clocks then have to agree.
    pub fn clock(mut self, clock: impl Into<Clock>) -> Self {
        self.clock = Some(clock.into());
        self
    }

    /// Trusts these certificate authorities, in PEM, in place of the system's.
    #[cfg(feature = "redis-tls")]
    pub fn root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.tls().root_cert = Some(pem.into());
        self
    }

    /// Presents this certificate chain and private key, both in PEM, to the server.
    #[cfg(feature = "redis-tls")]
    pub fn client_certificate(
        mut self,
        chain: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        self.tls().client_tls =
            Some(redis::ClientTlsConfig { client_cert: chain.into(), client_key: key.into() });
        self
    }

    #[cfg(feature = "redis-tls")]
    fn tls(&mut self) -> &mut redis::TlsCertificates {
        self.certificates
            .tls
            .get_or_insert(redis::TlsCertificates { client_tls: None, root_cert: None })
    }

    /// Makes the backend. It connects on first use.
    ///
    /// # Errors
    ///
    /// If the URL or a certificate cannot be read, the prefix is empty or has braces, or the lease
    /// is not between 30 ms and 100 days. The error never holds the password.
    pub fn build(self) -> Result<RedisBackend, Error> {
        let Self { target, prefix, lease, clock, certificates } = self;
        if !(SHORTEST_LEASE..=Quota::MAX_PERIOD).contains(&lease) {
            return Err(Error::config(format!("invalid lease {lease:?}; use 30 ms to 100 days")));
        }
        let random = RandomState::new();
        let server = Arc::new(Server {
            link: match target {
                Target::Url(url) => Link::to(&url, &certificates)?,
                Target::Connection(connection) => Link::over(connection),
            },
            namespace: Namespace::new(&prefix)?,
            lease,
            sends_time: clock.is_some(),
            clock: clock.clone().unwrap_or_default(),
            node_id: format!("{:016x}", random.hash_one(std::process::id())),
            ids_made: Default::default(),
        });
        let refusals = Arc::new(Refusals::new(clock));
        Ok(RedisBackend(Arc::new(Shared {
            rates: Batcher::new(Arc::clone(&server)),
            slots: Batcher::new(Arc::clone(&server)),
            bells: Bells::new(Arc::clone(&server)),
            store: RedisStore {
                server: Arc::clone(&server),
                refusals: Arc::clone(&refusals),
                unreadable: Arc::default(),
            },
            roster: Roster::default(),
            refusals,
            server,
        })))
    }
}

impl fmt::Debug for RedisBackendBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisBackendBuilder")
            .field("prefix", &self.prefix)
            .field("lease", &self.lease)
            .finish_non_exhaustive()
    }
}
