//! `GET /compare`.

use serde_json::Value;

use crate::{client::Reply, node::Node};

fn row<'a>(reply: &'a Reply, name: &str) -> &'a Value {
    reply.json["rows"].as_array().unwrap().iter().find(|row| row["name"] == name).unwrap()
}

/// When those go on that are not refused.
fn goes(row: &Value) -> Vec<f64> {
    row["goes"].as_array().unwrap().iter().filter_map(Value::as_f64).collect()
}

#[tokio::test]
async fn at_a_windows_edge_a_fixed_window_passes_nearly_twice_what_a_sliding_one_does() {
    let reply = Node::start("").get("/compare?arrivals=edge&quota=100/min").await;
    assert_eq!(goes(row(&reply, "Fixed window")).len(), 200);
    assert_eq!(row(&reply, "Fixed window")["peak"], 199);
    assert_eq!(goes(row(&reply, "Sliding window")).len(), 101);
    assert_eq!(row(&reply, "Sliding window")["peak"], 100);
}

#[tokio::test]
async fn under_overload_only_a_queue_delays_unless_callers_wait() {
    let sale = Node::start("");
    let reply = sale.get("/compare?arrivals=steady&quota=1/s").await;
    assert_eq!(goes(row(&reply, "Token bucket")), [0.0, 1.0, 2.0]);
    assert_eq!(goes(row(&reply, "Leaky bucket")), [0.0, 1.0, 2.0, 3.0]);

    let reply = sale.get("/compare?arrivals=steady&quota=1/s&wait=true").await;
    assert_eq!(goes(row(&reply, "Token bucket")), [0.0, 1.0, 2.0, 3.0]);
}

#[tokio::test]
async fn a_quota_that_is_none_of_the_usual_ones_gets_a_row_of_its_own() {
    let reply = Node::start("").get("/compare?arrivals=spike&quota=nginx+6r/m+burst=5").await;
    assert_eq!(row(&reply, "Your quota")["quota"], "6/min queue=5");
}

#[tokio::test]
async fn sizes_up_to_the_bound_are_drawn_and_those_past_it_refused() {
    let sale = Node::start("");
    for quota in ["100/day", "100/ms", "1/day+queue=999999999999999", "1/ms+warm-up=100day"] {
        let reply = sale.get(&format!("/compare?arrivals=steady&quota={quota}")).await;
        assert_eq!(reply.status, 200, "{quota}: {}", reply.text);
    }
    for (query, reason) in [
        ("arrivals=spike&quota=101/s", "1 to 100"),
        ("arrivals=spike&quota=0/s", "1 to 100"),
        ("arrivals=spike&quota=1/2day", "1 day"),
        ("arrivals=spike&quota=often", "often"),
        ("arrivals=flood&quota=1/s", "flood"),
        ("arrivals=spike", "quota"),
    ] {
        let reply = sale.get(&format!("/compare?{query}")).await;
        assert_eq!(reply.status, 400, "{query}");
        assert!(reply.message().contains(reason), "{query}: {}", reply.text);
    }
}
