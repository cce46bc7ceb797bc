//! The admin routes in one process.

use serde_json::json;

use crate::{client::TOKEN, node::Node};

const ROUTES: [&str; 9] = [
    "GET /admin/refused",
    "GET /admin/special",
    "DELETE /admin/quotas/sku/1",
    "PUT /admin/blocks/user/alice",
    "DELETE /admin/blocks/user/alice",
    "PUT /admin/limits/sku",
    "PUT /admin/limits/sku/1",
    "DELETE /admin/limits/sku/1",
    "PUT /admin/stock/1",
];

#[tokio::test]
async fn without_a_token_the_routes_do_not_exist() {
    let sale = Node::start("");
    for route in ROUTES {
        assert_eq!(sale.admin(route, "0/s").await.status, 404, "{route}");
    }
}

#[tokio::test]
async fn only_the_whole_token_opens_them() {
    let sale = Node::with_admin("");
    let wrong =
        ["Bearer", "Bearer open", TOKEN, &format!("Bearer {TOKEN}s"), &format!("Basic {TOKEN}")];
    for route in ROUTES {
        assert_eq!(sale.send(route, &[], "0/s").await.headers["www-authenticate"], "Bearer");
        for header in wrong {
            let reply = sale.send(route, &[("Authorization", header)], "0/s").await;
            assert_eq!(reply.outcome(), (401, "wrong_token"), "{route} with {header}");
        }
    }
    assert_eq!(sale.buy(1, "alice").await.status, 201);
}

#[tokio::test]
async fn a_new_quota_applies_to_every_product_but_one_that_has_its_own() {
    let sale = Node::with_admin("");
    assert_eq!(sale.admin("PUT /admin/limits/sku", "\u{feff}1 per hour\r\n").await.status, 204);
    assert_eq!(sale.admin("PUT /admin/limits/sku/02", "2/h").await.status, 204);
    assert_eq!(sale.statuses(1, 2).await, [201, 429]);
    assert_eq!(sale.statuses(2, 3).await, [201, 201, 429]);
    assert_eq!(sale.stats().await["limits"]["sku"], "1/h");

    assert_eq!(sale.admin("DELETE /admin/limits/sku/2", "").await.status, 204);
    assert_eq!(sale.statuses(2, 3).await, [201, 201, 429]);
    assert_eq!(sale.statuses(1, 1).await, [429]);
}

#[tokio::test]
async fn one_user_can_be_shut_out_and_another_let_in_again() {
    let sale = Node::with_admin("--user-limit 1/h");
    assert_eq!(sale.admin("PUT /admin/limits/user/a%2Fb%20c", "0/s").await.status, 204);
    assert_eq!(sale.buy(1, "a/b c").await.outcome(), (429, "user_limit"));

    assert_eq!(sale.buy(1, "alice").await.status, 201);
    assert_eq!(sale.buy(2, "alice").await.status, 429);
    assert_eq!(sale.admin("DELETE /admin/limits/user/alice", "").await.status, 204);
    assert_eq!(sale.buy(2, "alice").await.status, 201);
}

#[tokio::test]
async fn an_address_in_a_path_is_the_address_that_the_layer_counts() {
    let sale = Node::with_admin("");
    assert_eq!(sale.admin("PUT /admin/limits/ip/127.0.0.1", "1/h").await.status, 204);
    assert_eq!(sale.statuses(1, 2).await, [201, 429]);
    assert_eq!(sale.admin("DELETE /admin/limits/ip/::ffff:127.0.0.1", "").await.status, 204);
    assert_eq!(sale.statuses(1, 2).await, [201, 429]);
}

#[tokio::test]
async fn more_checkout_slots_let_a_waiting_buyer_in() {
    let sale =
        Node::with_admin("--checkout-slots 1 --checkout-ms 600000 --checkout-wait-ms 600000");
    let _buyers = [sale.buy_meanwhile(1, "alice"), sale.buy_meanwhile(1, "bob")];
    sale.until("/checkout/waiting", 1).await;
    assert_eq!(sale.admin("PUT /admin/limits/checkout", "2\n").await.status, 204);
    sale.until("/checkout/in_use", 2).await;
}

#[tokio::test]
async fn restocking_sets_what_is_left_and_keeps_the_orders() {
    let sale = Node::with_admin("--stock 1");
    assert_eq!(sale.statuses(1, 2).await, [201, 410]);
    assert_eq!(sale.admin("PUT /admin/stock/1", "2").await.status, 204);
    assert_eq!(sale.statuses(1, 3).await, [201, 201, 410]);
    assert_eq!(sale.level(1).await, (0, 3));
}

#[tokio::test]
async fn a_mistake_is_named_and_changes_nothing() {
    let sale = Node::with_admin("");
    let before = sale.stats().await;
    for (route, body, status, reason) in [
        ("PUT /admin/limits/sku", "10/mnth", 400, "mnth"),
        ("PUT /admin/limits/sku", "", 400, "invalid quota"),
        ("PUT /admin/limits/sku", &"1".repeat(2000), 400, "1024 bytes"),
        ("PUT /admin/limits/checkout", "5/s", 400, "5/s"),
        ("PUT /admin/limits/checkout/1", "5", 400, "no keys"),
        ("PUT /admin/limits/ip/alice", "5/s", 400, "invalid address"),
        ("PUT /admin/limits/sku/4", "5/s", 404, "1, 2 and 3"),
        ("PUT /admin/limits/tenant", "5/s", 404, "ip, user, sku and checkout"),
        ("PUT /admin/blocks/user/alice", "1h", 400, "whole seconds"),
        ("PUT /admin/blocks/user/alice", "8640001", 400, "100 days"),
        ("PUT /admin/blocks/ip/alice", "60", 400, "invalid address"),
        ("PUT /admin/blocks/sku/1", "60", 404, "an ip or a user"),
        ("PUT /admin/stock/1", "-1", 400, "-1"),
        ("PUT /admin/stock/1", "1000000001", 400, "1000000000"),
        ("PUT /admin/stock/1", "1,5", 400, "1,5"),
        ("PUT /admin/stock/1", "1.000", 400, "1.000"),
        ("PUT /admin/blocks/user/%20", "60", 400, "empty"),
        ("PUT /admin/stock/4", "1", 404, "1, 2 and 3"),
    ] {
        let reply = sale.admin(route, body).await;
        assert_eq!(reply.status, status, "{route}");
        assert!(reply.message().contains(reason), "{route}: {}", reply.text);
    }
    assert_eq!(sale.stats().await, before);
}

#[tokio::test]
async fn a_user_or_an_address_is_blocked_and_unblocked() {
    let sale = Node::with_admin("--user-limit 9/s");
    for (path, sku, bystander) in [("user/a%2Fb%20", 1, 201), ("ip/127.0.0.1", 2, 429)] {
        assert_eq!(sale.admin(&format!("PUT /admin/blocks/{path}"), "3600\n").await.status, 204);
        let reply = sale.buy(sku, "a/b").await;
        assert_eq!(reply.outcome(), (429, "blocked"));
        assert!(reply.headers["retry-after"].to_str().unwrap().parse::<u64>().unwrap() > 3_500);
        assert_eq!(sale.statuses(sku, 1).await, [bystander]);
        assert_eq!(sale.admin(&format!("DELETE /admin/blocks/{path}"), "").await.status, 204);
        assert_eq!(sale.buy(sku, "a/b").await.status, 201);
    }
}

#[tokio::test]
async fn the_most_refused_are_listed_for_the_admin_alone_as_the_keys_that_block_them() {
    let sale = Node::with_admin("--user-limit 1/h --ip-limit 5/h --trusted-proxy 127.0.0.1");
    let buy = async |user, from| {
        sale.send("POST /seckill/1", &[("User-Id", user), ("X-Forwarded-For", from)], "").await
    };
    for user in ["<b>\"Zoë\"", "bob", "<b>\"Zoë\"", "bob", "<b>\"Zoë\"", "late"] {
        buy(user, "2001:db8::7").await;
    }
    let expected = json!({
        "user": [{"key": "<b>\"Zoë\"", "refusals": 2}, {"key": "bob", "refusals": 1}],
        "ip": [{"key": "2001:db8::/64", "refusals": 1}],
    });
    assert_eq!(sale.admin("GET /admin/refused", "").await.json, expected);
    for path in ["/stats", "/metrics"] {
        assert!(!sale.get(path).await.text.contains("bob"));
    }
    assert_eq!(sale.admin("PUT /admin/blocks/ip/2001:db8::%2F64", "60").await.status, 204);
    assert_eq!(buy("new", "2001:db8::8").await.outcome(), (429, "blocked"));
}
