//! A node of the last release and a new one share a Redis, as during a deploy.

mod node;
mod script;

use std::{process::Stdio, time::Duration};

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, ChildStdin, ChildStdout, Command},
};
use tower_weir::redis::RedisBackend;

use self::node::obey;
use crate::{
    redis_server::{RedisCluster, RedisServer},
    support::{node, quota, rate},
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

enum Node {
    Old(Box<Released>),
    New(RedisBackend),
}

impl Node {
    async fn obey(&mut self, order: &str) -> Vec<u64> {
        match self {
            Self::Old(released) => released.obey(order).await,
            Self::New(backend) => obey(backend, order).await,
        }
    }
}

/// An old node and a new one in either order, with a name for the limiter that they share.
fn both_ways(url: &str) -> [(&'static str, Node, Node); 2] {
    let (old, new) = (|| Node::Old(Box::new(Released::start(url))), || Node::New(node(url)));
    [("old first", old(), new()), ("new first", new(), old())]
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
            ("20/month", 20),
            ("20/month day=17", 20),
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
async fn each_obeys_the_monthly_quotas_that_the_other_stores_and_goes_on_from_its_count() {
    let server = RedisServer::start();
    for (name, mut one, mut other) in both_ways(&server.url()) {
        one.obey(&format!("set for all,{name},5/month")).await;
        one.obey(&format!("set,{name},7/month day=17")).await;
        assert_eq!(one.obey(&format!("spend,{name},1/day,2,2")).await, [2, 2], "{name}");
        assert_eq!(other.obey(&format!("spend,{name},1/day,2,9")).await, [5, 3], "{name}");
    }
}

#[tokio::test]
#[ignore = "needs a node of the last release: scripts/test-servers"]
async fn each_obeys_the_blocks_and_lockouts_of_the_other_and_can_lift_a_block() {
    let (server, cluster) = (RedisServer::start(), RedisCluster::start(false));
    for (name, mut one, mut other) in
        [server.url(), cluster.url()].iter().flat_map(|url| both_ways(url))
    {
        one.obey(&format!("block,{name},3/h,0,5")).await;
        one.obey(&format!("lock out,{name},3/h,1,2")).await;
        let hours_blocked = format!("hours blocked,{name},3/h,3");
        assert_eq!(other.obey(&hours_blocked).await, [5, 2, 0], "{name}");

        other.obey(&format!("unblock,{name},3/h,0")).await;
        assert_eq!(one.obey(&hours_blocked).await, [0, 2, 0], "{name}");
    }
}

#[tokio::test]
#[ignore = "needs a node of the last release: scripts/test-servers"]
async fn what_an_old_node_stored_is_listed_and_it_leaves_a_temporary_quota_alone() {
    let server = RedisServer::start();
    let (mut old, new) =
        (Released::start(&server.url()), rate(&node(server.url()), "api", "2/month"));
    new.set_temporary_quota_for(1, quota("5/month"), Duration::from_secs(3_600)).await.unwrap();
    assert_eq!(old.obey("spend,api,2/month,2,9").await, [2, 2]);
    for order in ["set,api,3/month", "block,api,2/month,1,1", "block,api,2/month,2,1"] {
        old.obey(order).await;
    }
    let listed = new.special_keys().await.unwrap();
    let listed = listed.iter().map(|(key, it)| {
        (key.parse().unwrap(), it.quota().capacity(), it.used(), it.blocked_for().is_some())
    });
    assert_eq!(Vec::from_iter(listed), [(0, 3, 2, false), (1, 5, 2, true), (2, 2, 0, true)]);
}
