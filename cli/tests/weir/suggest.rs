use crate::desk::{Desk, ONE_A_MINUTE, assert_says, line, tally};

/// 1,000 clients, each with a run of requests at a pace of its own.
fn crowd(seed: u64) -> String {
    let (mut random, mut requests) = (fastrand::Rng::with_seed(seed), Vec::new());
    for client in 0..1_000 {
        let (mut time, pace) = (random.u64(..3_600_000), 1 << random.u32(2..18));
        for _ in 0..=400 / random.u32(1..200) {
            time += random.u64(..pace);
            requests.push((time, format!("10.0.{}.{}", client / 256, client % 256)));
        }
    }
    requests.sort();
    requests.iter().map(|(time, client)| line(*time, client, "GET /")).collect()
}

#[test]
fn each_quota_refuses_no_more_than_it_says_and_one_less_would() {
    for seed in 0..3 {
        let desk = Desk::with_limits("");
        desk.put("access.log", crowd(seed));
        let (suggested, mut limits, mut bounds) =
            (desk.json("suggest access.log"), String::new(), Vec::new());
        for (share, most) in
            [("none", 0), ("one_in_1000", 1), ("one_in_100", 10), ("one_in_10", 100)]
        {
            for (period, quota) in suggested["quotas"][share].as_object().unwrap() {
                let count: u64 =
                    quota.as_str().unwrap().split('/').next().unwrap().parse().unwrap();
                for (name, count) in [("", count), ("-less", count - 1)] {
                    limits += &format!(
                        "rule.{share}-{period}{name} = {{ key = 'ip', quota = '{count}/{period}', dry_run = true }}\n"
                    );
                }
                bounds.push((format!("{share}-{period}"), most));
            }
        }
        desk.put("limits.toml", limits);
        let report = desk.json("replay limits.toml access.log");
        let hit = |rule: &str| report["rules"][rule]["keys_refused"].as_u64().unwrap();
        assert_eq!(bounds.len(), 16);
        for (rule, most) in bounds {
            assert!(
                hit(&rule) <= most && hit(&format!("{rule}-less")) > most,
                "seed {seed}, {rule}"
            );
        }
    }
}

#[test]
fn its_rule_can_be_pasted_and_is_for_the_chosen_requests() {
    let desk = Desk::with_limits("");
    let requests = [
        ("POST /users/1?u=a", 3),
        ("POST /users/2?u=b", 4),
        ("GET /users/1?u=a", 9),
        ("POST /?u=a", 9),
        ("POST /users/1", 9),
    ];
    desk.put(
        "access.log",
        requests.map(|(request, times)| line(0, "192.0.2.1", request).repeat(times)).concat(),
    );
    let text = desk.text("suggest access.log --path /users/{id} --method POST --key query:u");
    assert_says(&text, &["7 matched, from 2 clients", "quota = \"4/min\""]);
    desk.put("limits.toml", &text[text.find("[rule.").unwrap()..]);
    assert_eq!(tally(&desk.json("replay limits.toml access.log"), "suggested"), (16, 0));
}

#[test]
fn it_says_why_it_has_nothing_to_go_by() {
    let desk = Desk::with_limits(ONE_A_MINUTE);
    desk.put("access.log", line(0, "192.0.2.1", "GET /"));
    for (flags, why) in [
        ("--path /other", "none of 1 request"),
        ("--path /users/:id", "{id}"),
        ("--key header:x-user", "x-user"),
        ("--key account", "account"),
    ] {
        assert_says(&desk.complaint(&format!("suggest access.log {flags}")), &[why]);
    }
}

#[test]
fn it_names_the_busiest_client_and_sees_through_a_trusted_proxy() {
    let desk = Desk::with_limits("");
    let through = |client| {
        line(0, "10.0.0.1", "GET /").replace("\"curl\"", &format!("\"curl\" \"{client}\""))
    };
    desk.put("access.log", ["192.0.2.1", "192.0.2.2", "192.0.2.2"].map(through).concat());
    assert_says(
        &desk.text("suggest access.log"),
        &["is 10.0.0.1", "--trusted-proxy", "\"3/min\"", "shorter than"],
    );
    let text = desk.text("suggest access.log --trusted-proxy 10.0.0.0/8");
    assert_says(&text, &["is 192.0.2.2", "\"2/min\""]);
    desk.put("limits.toml", &text[text.find("[rule.").unwrap()..]);
    assert_eq!(tally(&desk.json("replay limits.toml access.log"), "suggested"), (3, 0));
}
