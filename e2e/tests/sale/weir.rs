//! The `weir` command, on a running sale.

use serde_json::Value;

use crate::{
    node::{Node, crowd_turn},
    program::{Process, WEIR},
    redis_server::{RedisCluster, RedisServer},
    waiting::eventually,
};

async fn operate(url: &str, flags: &str) {
    let _turn = crowd_turn().await;
    let sale = Node::on_redis(url, &format!("--ip-limit 1000000/s --stock 1,000 {flags}"));
    let weir = |order: &str| {
        let arguments =
            format!("{order} --json --redis {url} --file ../examples/seckill/limits.toml");
        let ended = Process::start(&WEIR, &arguments).wait();
        ended.assert_success();
        serde_json::from_str::<Value>(&ended.stdout).unwrap()
    };
    // A node repeats a refusal for a moment, without asking Redis.
    let sells_again =
        async || eventually("it sells", async || sale.statuses(1, 1).await == [201]).await;

    weir("set sku 2/day");
    assert_eq!(sale.statuses(1, 3).await, [201, 201, 429]);
    assert_eq!(weir("status sku 001")["used"], 2);

    let raised = weir("set sku 1 4/day --for 1h");
    assert_eq!([&raised["was"]["remaining"], &raised["now"]["remaining"]], [0, 2]);
    sells_again().await;
    assert_eq!(
        [sale.statuses(1, 2).await, sale.statuses(2, 3).await].concat(),
        [201, 429, 201, 201, 429]
    );

    weir("block sku 3 --for 1h");
    assert_eq!(sale.statuses(3, 1).await, [429]);
    let listed = weir("list sku");
    let mut keys = Vec::from_iter(
        listed["rules"]["sku"].as_array().unwrap().iter().map(|it| it["key"].as_str().unwrap()),
    );
    keys.sort_unstable();
    assert_eq!(keys, ["1", "3"]);
    weir("unblock sku 3");
    eventually("the block is lifted", async || sale.statuses(3, 1).await == [201]).await;

    weir("clear sku 1");
    weir("reset sku 1");
    sells_again().await;
    assert_eq!(sale.statuses(1, 2).await, [201, 429]);

    weir("clear sku");
    weir("set checkout 0");
    // A change to a whole rule takes up to a second to reach a node that has been using it.
    eventually("the checkout closes", async || sale.statuses(3, 1).await == [503]).await;
    assert_eq!(weir("clear checkout")["now"]["source"], "file");
    eventually("the checkout opens", async || sale.statuses(3, 3).await == [201; 3]).await;
}

#[tokio::test]
async fn each_verb_reaches_a_sale_on_one_redis() {
    operate(&RedisServer::start().url(), "").await;
}

#[tokio::test]
async fn each_verb_reaches_a_sale_on_a_cluster() {
    let (cluster, stock) = (RedisCluster::start(false), RedisServer::start());
    operate(&cluster.url(), &format!("--stock-redis {}", stock.url())).await;
}
