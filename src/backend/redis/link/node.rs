//! Connecting to one server.

use std::time::Duration;

use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, RedisResult,
    aio::MultiplexedConnection, io::tcp::TcpSettings,
};

/// Certificates in PEM, for `rediss` URLs.
#[derive(Clone, Default)]
pub(in crate::backend::redis) struct Certificates {
    #[cfg(feature = "redis-tls")]
    pub(in crate::backend::redis) tls: Option<redis::TlsCertificates>,
}

/// The crate leaves Nagle's algorithm on, which would hold a second batch back.
pub(super) fn tcp_settings() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

pub(super) fn client(info: ConnectionInfo, certificates: &Certificates) -> RedisResult<Client> {
    let info = info.set_tcp_settings(tcp_settings());
    match certificates {
        #[cfg(feature = "redis-tls")]
        Certificates { tls: Some(tls) } => Client::build_with_tls(info, tls.clone()),
        _ => Client::open(info),
    }
}

/// A client like `model`, with its credentials and certificates, for another server.
pub(super) fn client_at(model: &Client, new_host: String, new_port: u16) -> RedisResult<Client> {
    let mut address = model.get_connection_info().addr().clone();
    if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
        &mut address
    {
        (*host, *port) = (new_host, new_port);
    }
    Client::open(model.get_connection_info().clone().set_addr(address))
}

pub(super) async fn connect(
    client: &Client,
    timeout: Duration,
) -> RedisResult<MultiplexedConnection> {
    // rustls panics if it cannot tell which cryptography to use. This is as late as can be, to
    // leave the choice to the program.
    #[cfg(feature = "redis-tls")]
    if matches!(client.get_connection_info().addr(), ConnectionAddr::TcpTls { .. })
        && rustls::crypto::CryptoProvider::get_default().is_none()
    {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    }
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(timeout))
        .set_response_timeout(None);
    client.get_multiplexed_async_connection_with_config(&config).await
}
