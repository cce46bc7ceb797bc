//! `--trusted-proxy` behind a real nginx. Clients connect from several loopback addresses.

#![cfg(target_os = "linux")]

use std::{fs, net::TcpStream, process::Command};

use crate::{
    client::{Client, stranger},
    node::Node,
    program::{Process, scratch},
    redis_server::{free_port, wait_until},
};

/// Gives the process and its URL. It connects to the sale from 127.0.0.1.
fn nginx_in_front_of(sale: &Node) -> (Process, String) {
    let port = free_port();
    let folder = scratch().join(format!("nginx-{port}"));
    fs::create_dir_all(&folder).unwrap();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|module| format!("{module}_temp_path {module};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
         http {{ access_log off; {temporary} server {{ listen 127.0.0.1:{port}; location / {{
             proxy_pass {};
             proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
         }} }} }}",
        sale.url
    );
    fs::write(folder.join("nginx.conf"), config).unwrap();
    // Debian leaves /usr/sbin off an ordinary user's PATH.
    let start = |program| {
        Command::new(program).args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(&folder).spawn()
    };
    let nginx = start("nginx").or_else(|_| start("/usr/sbin/nginx"));
    let nginx = Process(nginx.expect("this test needs nginx; scripts/test installs it"));
    wait_until("nginx listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    (nginx, format!("http://127.0.0.1:{port}"))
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
