//! Connecting to a cluster through whichever of its nodes answers first.

use std::time::Duration;

use futures_util::future::select_ok;
use redis::{
    Client, RedisResult, Value, cluster::ClusterClient, cluster_async::ClusterConnection,
    from_redis_value_ref,
};

use super::{Certificates, TIMEOUT, node, within};
use crate::sync::{Mutex, lock};

pub(super) struct Cluster {
    seeds: Vec<Client>,
    /// The nodes as of the last connection, for when the seeds are the ones that died.
    discovered: Mutex<Vec<Client>>,
    certificates: Certificates,
}

impl Cluster {
    pub(super) fn new(seeds: Vec<Client>, certificates: Certificates) -> Self {
        Self { seeds, discovered: Mutex::default(), certificates }
    }

    /// Also gives the node that answered. The crate's client would wait for every seed, a frozen
    /// one too, so it is given only that one.
    pub(super) async fn connect(
        &self,
        timeout: Duration,
    ) -> RedisResult<(ClusterConnection, Client)> {
        let known = [self.seeds.clone(), lock(&self.discovered).clone()].concat();
        let attempts =
            known.iter().map(|client| Box::pin(within(timeout, members(client, timeout))));
        let (node, members) = select_ok(attempts).await?.0;
        *lock(&self.discovered) = members;

        // Retries are for redirects and for a slot on the move. By default they wait for seconds.
        let builder = ClusterClient::builder([node.get_connection_info().clone()])
            .tcp_settings(node::tcp_settings())
            .connection_timeout(TIMEOUT)
            .retries(8)
            .min_retry_wait(5)
            .max_retry_wait(50);
        let builder = match &self.certificates {
            #[cfg(feature = "redis-tls")]
            Certificates { tls: Some(tls) } => builder.certs(tls.clone()),
            _ => builder,
        };
        Ok((builder.build()?.get_async_connection().await?, node.clone()))
    }
}

async fn members(client: &Client, timeout: Duration) -> RedisResult<(&Client, Vec<Client>)> {
    let mut connection = node::connect(client, timeout).await?;
    let ranges: Vec<Vec<Value>> =
        redis::cmd("CLUSTER").arg("SLOTS").query_async(&mut connection).await?;
    let address = |node: &Value| -> Option<(String, u16)> {
        let [host, port] = node.as_sequence()?.first_chunk()?;
        Some((from_redis_value_ref(host).ok()?, from_redis_value_ref(port).ok()?))
    };
    // Each range is its first and last slot, then its master and replicas.
    let mut addresses: Vec<_> =
        ranges.iter().flat_map(|range| range.iter().skip(2)).filter_map(address).collect();
    addresses.sort();
    addresses.dedup();
    let members = addresses.into_iter().map(|(host, port)| node::client_at(client, host, port));
    Ok((client, members.collect::<RedisResult<_>>()?))
}
