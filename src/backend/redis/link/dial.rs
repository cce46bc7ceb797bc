//! Opening one connection: sockets, certificates and credentials.

use std::{io, pin::Pin, sync::Arc, time::Duration};

use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, ErrorKind, RedisResult,
    aio::MultiplexedConnection,
    io::tcp::{TcpSettings, socket2::TcpKeepalive},
};
use tower::BoxError;

/// A connection is given up after this long without a reply, or after the limiter's deadline if
/// that is longer. A slow reply should cost one request, not the connection.
pub(super) const TIMEOUT: Duration = Duration::from_secs(1);

/// For a process that is too busy, or not driven, to send its pings.
const TCP_KEEPALIVE: Duration = Duration::from_secs(15);

/// Certificates in PEM, for `rediss` URLs.
#[derive(Clone, Default)]
pub(in crate::backend::redis) struct Certificates {
    #[cfg(feature = "redis-tls")]
    pub(in crate::backend::redis) tls: Option<redis::TlsCertificates>,
}

type Login = Pin<Box<dyn Future<Output = Result<(String, String), BoxError>> + Send>>;

/// Where the user and password come from, if not from the URL.
#[derive(Clone, Default)]
pub(in crate::backend::redis) struct Credentials(
    pub(in crate::backend::redis) Option<Arc<dyn Fn() -> Login + Send + Sync>>,
);

impl Credentials {
    /// `client`, with the user and password of this moment.
    pub(super) async fn log_in(&self, client: &Client) -> RedisResult<Client> {
        let Some(ask) = &self.0 else { return Ok(client.clone()) };
        let (user, password) = ask().await.map_err(|cause| {
            (ErrorKind::AuthenticationFailed, "the credentials closure failed", cause.to_string())
        })?;
        let info = client.get_connection_info().clone();
        let user = if user.is_empty() { "default" } else { &user };
        let settings = info.redis_settings().clone().set_username(user).set_password(password);
        Client::open(info.set_redis_settings(settings))
    }

    pub(super) async fn connect(
        &self,
        client: &Client,
        timeout: Duration,
    ) -> RedisResult<MultiplexedConnection> {
        connect(&self.log_in(client).await?, timeout).await
    }
}

pub(super) fn client(info: ConnectionInfo, certificates: &Certificates) -> RedisResult<Client> {
    // The crate leaves Nagle's algorithm on, which would hold a second batch back.
    let tcp = TcpSettings::default()
        .set_nodelay(true)
        .set_keepalive(TcpKeepalive::new().with_time(TCP_KEEPALIVE));
    // `CLIENT SETINFO` is not among the documented rights, so it would fill the ACL log.
    let settings = info.redis_settings().clone().set_skip_set_lib_name();
    let info = info.set_tcp_settings(tcp).set_redis_settings(settings);
    match certificates {
        #[cfg(feature = "redis-tls")]
        Certificates { tls: Some(tls) } => Client::build_with_tls(info, tls.clone()),
        _ => Client::open(info),
    }
}

/// A client like `model`, with its credentials and certificates, for another server. An empty host
/// is the model's.
pub(super) fn client_at(model: &Client, new_host: &str, new_port: u16) -> RedisResult<Client> {
    let mut address = model.get_connection_info().addr().clone();
    if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
        &mut address
    {
        *port = new_port;
        if !matches!(new_host, "" | "0.0.0.0" | "::") {
            *host = new_host.into();
        }
    }
    Client::open(model.get_connection_info().clone().set_addr(address))
}

pub(super) fn address(client: &Client) -> &ConnectionAddr {
    client.get_connection_info().addr()
}

pub(super) async fn connect(
    client: &Client,
    timeout: Duration,
) -> RedisResult<MultiplexedConnection> {
    // rustls panics if it cannot tell which cryptography to use. This is as late as can be, to
    // leave the choice to the program.
    #[cfg(feature = "redis-tls")]
    if matches!(address(client), ConnectionAddr::TcpTls { .. })
        && rustls::crypto::CryptoProvider::get_default().is_none()
    {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    }
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(timeout))
        .set_response_timeout(None);
    let connected = client.get_multiplexed_async_connection_with_config(&config).await;
    connected.map_err(|error| match client.get_connection_info().redis_settings().db() {
        database if error.to_string().contains("switch database") => {
            let cause = format!("database {database}: {}", error.detail().unwrap_or_default());
            (ErrorKind::InvalidClientConfig, "the server does not have the URL's database", cause)
                .into()
        }
        _ => error,
    })
}

pub(super) async fn within<T>(
    timeout: Duration,
    call: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    let late = |_| Err(io::Error::new(io::ErrorKind::TimedOut, "Redis did not answer").into());
    tokio::time::timeout(timeout, call).await.unwrap_or_else(late)
}
