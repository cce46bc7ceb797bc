//! Runs tests with a hand-set clock on each backend, so that each fails or passes on its own.

use tower_weir::{ManualClock, redis::RedisBackend};

pub fn on_redis(url: &str, prefix: &str, clock: &ManualClock) -> RedisBackend {
    RedisBackend::builder(url).prefix(prefix).clock(clock.clone()).build().unwrap()
}

/// Each test takes a backend and its clock. They share a cluster, which is slow to start.
macro_rules! on_each_backend {
    ($($test:ident),+ $(,)?) => {
        mod in_this_process {$(
            #[tokio::test]
            async fn $test() {
                let clock = tower_weir::ManualClock::new();
                super::$test(tower_weir::LocalBackend::builder().clock(clock.clone()).build(), clock).await;
            }
        )+}

        mod on_one_redis {$(
            #[tokio::test]
            async fn $test() {
                let server = crate::redis_server::RedisServer::start();
                let clock = tower_weir::ManualClock::new();
                super::$test(crate::each_backend::on_redis(&server.url(), "weir", &clock), clock).await;
            }
        )+}

        #[tokio::test]
        async fn all_pass_on_a_cluster() {
            let cluster = crate::redis_server::RedisCluster::start(false);
            $(
                println!("{}", stringify!($test));
                let clock = tower_weir::ManualClock::new();
                let backend = crate::each_backend::on_redis(&cluster.url(), stringify!($test), &clock);
                Box::pin($test(backend, clock)).await;
            )+
        }
    };
}

pub(crate) use on_each_backend;
