//! `GET /overload`, and an adaptive checkout.

use futures_util::future::join_all;

use crate::node::{Node, crowd_turn};

#[tokio::test]
async fn the_adaptive_limit_serves_most_when_the_service_grows_and_no_limit_serves_least() {
    let (_turn, sale) = (crowd_turn().await, Node::start(""));
    let reply = sale.get("/overload?scene=grow&load=2").await;
    let served = [0, 1, 2].map(|run| reply.json["runs"][run]["served"].as_f64().unwrap());
    assert!(served[0] < served[1] && 1.2 * served[1] < served[2], "{served:?}");
    let limit = |second: usize| reply.json["runs"][2]["limit"][second].as_u64().unwrap();
    assert!(limit(19) < 30 && limit(44) > 32, "{}", reply.text);
    assert!(!sale.get("/metrics").await.text.contains("adaptive"));
}

#[tokio::test]
async fn what_a_scene_can_cost_is_bounded() {
    let (_turn, sale) = (crowd_turn().await, Node::start(""));
    for (query, reason) in [
        ("scene=flood&load=5.1", "0.5 to 5"),
        ("scene=flood&load=0", "0.5 to 5"),
        ("scene=flood&load=NaN", "0.5 to 5"),
        ("scene=storm&load=1", "storm"),
        ("scene=flood", "load"),
    ] {
        let reply = sale.get(&format!("/overload?{query}")).await;
        assert_eq!(reply.status, 400, "{query}");
        assert!(reply.message().contains(reason), "{query}: {}", reply.text);
    }
    let replies = join_all((0..20).map(|_| sale.get("/overload?scene=flood&load=0.5"))).await;
    let turned_away =
        replies.iter().filter(|it| it.status == 503 && it.text.contains("overload_busy"));
    assert!((1..=15).contains(&turned_away.count()));
}

#[tokio::test]
async fn an_adaptive_checkout_takes_orders_and_an_admin_can_pin_it() {
    let sale = Node::with_admin("--checkout-slots adaptive");
    assert_eq!(sale.get("/stats").await.json["limits"]["checkout"], 32);
    assert_eq!(sale.send("POST /seckill/1", &[("User-Id", "alice")], "").await.status, 201);
    assert_eq!(sale.admin("PUT /admin/limits/checkout", "0").await.status, 204);
    let refused = sale.send("POST /seckill/1", &[("User-Id", "bob")], "").await;
    assert_eq!(refused.outcome(), (503, "checkout_busy"));
}
