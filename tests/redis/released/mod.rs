//! A node of the last release and a new one share a Redis, as during a deploy.

mod node;
mod script;

use std::{process::Stdio, time::Duration};

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, ChildStdin, ChildStdout, Command},
};

use self::node::obey;
use crate::{
    redis_server::{RedisCluster, RedisServer},
    support::{node, passes, quota, rate, strict_rate},
};

struct Released {
    _process: Child,
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Released {
    fn start(url: &str) -> Self {
        let mut command = Command::new("released-node");
        command.arg(url).stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
        let mut process = command.spawn().expect("scripts/test-servers builds released-node");
        let (orders, answers) = (process.stdin.take().unwrap(), process.stdout.take().unwrap());
        Self { _process: process, orders, answers: BufReader::new(answers) }
    }

    async fn obey(&mut self, order: &str) -> Vec<u64> {
        self.orders.write_all(format!("{order}\n").as_bytes()).await.unwrap();
        let mut answer = String::new();
        assert!(self.answers.read_line(&mut answer).await.unwrap() > 0, "it ended on {order}");
        answer.split_whitespace().map(|number| number.parse().unwrap()).collect()
    }
}

#[tokio::test]
#[ignore = "needs a node of the last release: scripts/test-servers"]
async fn both_spend_one_exact_budget_under_every_algorithm() {
    let (server, cluster) = (RedisServer::start(), RedisCluster::start(false));
    for url in [server.url(), cluster.url()] {
        let (mut old, new) = (Released::start(&url), node(&url));
        for (quota, passes) in [
            ("20/100day", 20),
            ("20/day fixed", 20),
            ("20/100day calendar", 20),
            ("20/day sliding", 20),
            ("1/day pay-later", 1),
            ("1/day warm-up=1day", 1),
        ] {
            // Neither tries often enough to spend 20 alone.
            let order = format!("spend,{quota},{quota},200,15");
            let (by_old, by_new) = tokio::join!(old.obey(&order), obey(&new, &order));
            let by_both: Vec<_> = by_old.iter().zip(by_new).map(|(old, new)| old + new).collect();
            assert_eq!(by_both, [passes; 200], "{quota} on {url}");
        }
    }
}

#[tokio::test]
#[ignore = "needs a node of the last release: scripts/test-servers"]
async fn both_share_one_set_of_slots_and_one_queue() {
    let (server, cluster) = (RedisServer::start(), RedisCluster::start(false));
    for url in [server.url(), cluster.url()] {
        let (mut old, new) = (Released::start(&url), node(&url));
        old.obey("hold,4,1,1").await;
        // Neither has callers enough to fill the slots alone.
        let order = "hold,4,3,100";
        let (by_old, by_new) = tokio::join!(old.obey(order), obey(&new, order));
        let times = [by_old, by_new].concat();
        let stays = || times.chunks(2).map(|stay| stay[0]..stay[1]);
        let company = stays().map(|stay| stays().filter(|it| it.contains(&stay.start)).count());
        assert_eq!((stays().count(), company.max()), (600, Some(4)), "{url}");
    }
}

#[tokio::test]
#[ignore = "needs a node of the last release: scripts/test-servers"]
async fn a_new_node_with_another_algorithm_and_the_old_one_leave_each_others_counts_alone() {
    let server = RedisServer::start();
    let (mut old, new) = (Released::start(&server.url()), node(server.url()));
    let algorithms = ["5/day", "5/day fixed", "5/day sliding"];
    for (olds, news) in algorithms.into_iter().flat_map(|one| algorithms.map(|other| (one, other)))
    {
        let spend = |quota: &str, tries: u32| format!("spend,{olds} to {news},{quota},1,{tries}");
        let mut passed = old.obey(&spend(olds, 1)).await[0];
        for _ in 0..10 {
            passed += obey(&new, &spend(news, 2)).await[0] + old.obey(&spend(olds, 2)).await[0];
        }
        assert_eq!(passed, if olds == news { 5 } else { 10 }, "{olds} to {news}");
    }
}

#[tokio::test]
#[ignore = "needs a node of the last release: scripts/test-servers"]
async fn each_obeys_the_quotas_that_the_other_stores() {
    let server = RedisServer::start();
    let (mut old, new) = (Released::start(&server.url()), node(server.url()));
    old.obey("set,by old,3/day sliding").await;
    obey(&new, "set,by new,4/day fixed").await;
    assert_eq!(obey(&new, "spend,by old,1/day,2,9").await, [3, 1]);
    assert_eq!(old.obey("spend,by new,1/day,2,9").await, [4, 1]);
}

#[tokio::test]
#[ignore = "needs a node of the last release: scripts/test-servers"]
async fn the_old_one_ignores_blocks_lockouts_and_months_and_leaves_them_whole() {
    let server = RedisServer::start();
    let (mut old, new) = (Released::start(&server.url()), node(server.url()));
    let hour = Duration::from_secs(3_600);

    let barring = strict_rate(&new, "barred", "3/day").lockout(hour, hour).build();
    barring.block(0, hour).await.unwrap();
    barring.try_acquire(1).await.unwrap();
    barring.try_acquire_many(1, 3).await.unwrap_err();
    assert_eq!(old.obey("spend,barred,3/day,2,1").await, [1, 1]);
    assert_eq!([passes(&barring, "0", 1).await, passes(&barring, "1", 1).await], [0, 0]);

    let monthly = rate(&new, "monthly", "1/day");
    monthly.set_quota(quota("5/month")).await.unwrap();
    monthly.set_quota_for(0, quota("7/month day=17")).await.unwrap();
    assert_eq!([passes(&monthly, "0", 2).await, passes(&monthly, "1", 2).await], [2, 2]);
    assert_eq!(old.obey("spend,monthly,1/day,2,9").await, [1, 1]);
    assert_eq!([passes(&monthly, "0", 9).await, passes(&monthly, "1", 9).await], [5, 3]);
}
