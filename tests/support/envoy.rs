//! Envoy's Redis proxy on a free loopback port, which shares keys out among real servers.

use std::{
    net::TcpStream,
    process::{Child, Command, Stdio},
};

use serde_json::json;

use crate::redis_server::{RedisServer, free_port, wait_until};

pub struct Envoy {
    port: u16,
    process: Child,
}

impl Envoy {
    /// It gives a shard up after `timeout`, such as `"0.5s"`.
    pub fn before(shards: &[RedisServer], timeout: &str) -> Self {
        let port = free_port();
        let address =
            |port| json!({"socket_address": {"address": "127.0.0.1", "port_value": port}});
        let endpoint = |shard: &RedisServer| json!({"endpoint": {"address": address(shard.port)}});
        let proxy = json!({
            "@type": "type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy",
            "stat_prefix": "redis",
            "settings": {"op_timeout": timeout, "enable_hashtagging": true},
            "prefix_routes": {"catch_all_route": {"cluster": "shards"}},
        });
        let filter = json!({"name": "envoy.filters.network.redis_proxy", "typed_config": proxy});
        let config = json!({"static_resources": {
            "listeners": [{"address": address(port), "filter_chains": [{"filters": [filter]}]}],
            "clusters": [{
                "name": "shards",
                "lb_policy": "MAGLEV",
                "load_assignment": {
                    "cluster_name": "shards",
                    "endpoints": [{"lb_endpoints": shards.iter().map(endpoint).collect::<Vec<_>>()}],
                },
            }],
        }});
        let mut process = Command::new("envoy")
            .args(["--disable-hot-restart", "--concurrency", "1", "--log-level", "critical"])
            .args(["--config-yaml", &config.to_string()])
            .stdin(Stdio::null())
            .spawn()
            .expect("this test needs envoy on the PATH; scripts/test-servers installs it");
        wait_until("Envoy listens", || {
            assert!(process.try_wait().unwrap().is_none(), "Envoy ended");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        Self { port, process }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }
}

impl Drop for Envoy {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
