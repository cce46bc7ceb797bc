//! `--trusted-proxy` behind a real nginx. Clients connect from several loopback addresses.

#![cfg(target_os = "linux")]

use crate::{
    client::{Client, stranger},
    nginx_server::Nginx,
    node::Node,
};

fn nginx_in_front_of(sale: &Node) -> (Nginx, String) {
    let nginx = Nginx::in_front_of(sale.url.trim_start_matches("http://"), "");
    let url = format!("http://{}", nginx.address);
    (nginx, url)
}

async fn buy_from(host: u8, url: &str, claimed_address: &str) -> u16 {
    let client = Client::new(url, Some([127, 0, 0, host].into()));
    let headers = [("User-Id", &*stranger()), ("X-Forwarded-For", claimed_address)];
    client.send("POST /seckill/1", &headers, "").await.status
}

#[tokio::test]
async fn each_client_behind_a_trusted_nginx_has_one_budget_whatever_it_claims() {
    let sale = Node::with_admin("--ip-limit 1/h --trusted-proxy ::1 --trusted-proxy 127.0.0.1/32");
    let (_nginx, url) = nginx_in_front_of(&sale);
    assert_eq!(buy_from(2, &url, "127.0.0.8").await, 201);
    assert_eq!(buy_from(2, &url, "127.0.0.9").await, 429);
    assert_eq!(buy_from(3, &url, "127.0.0.2").await, 201);
    assert_eq!(buy_from(2, &sale.url, "127.0.0.10").await, 429, "going round nginx buys nothing");

    assert_eq!(sale.admin("DELETE /admin/limits/ip/127.0.0.2", "").await.status, 204);
    assert_eq!(buy_from(2, &url, "127.0.0.9").await, 201);
}

#[tokio::test]
async fn clients_behind_an_nginx_that_is_not_trusted_share_its_budget() {
    let sale = Node::start("--ip-limit 1/h");
    let (_nginx, url) = nginx_in_front_of(&sale);
    assert_eq!(buy_from(2, &url, "127.0.0.8").await, 201);
    assert_eq!(buy_from(3, &url, "127.0.0.9").await, 429);
}

#[tokio::test]
async fn a_refused_request_with_a_large_body_is_a_429_through_nginx() {
    let sale = Node::start("--ip-limit 0/h");
    let (_nginx, url) = nginx_in_front_of(&sale);
    let (client, body) = (Client::new(&url, None), "x".repeat(1 << 20));
    for _ in 0..30 {
        assert_eq!(
            client.send("POST /seckill/1", &[("User-Id", "alice")], &body).await.status,
            429
        );
    }
}
