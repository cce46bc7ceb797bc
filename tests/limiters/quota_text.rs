//! Quotas as people type them.

use tower_weir::{ErrorKind, Quota, Rate};

use crate::support::{Bench, ms, quota, secs};

#[track_caller]
fn assert_all_mean(spellings: &[&str], expected: impl Into<Quota>) {
    let expected = expected.into();
    for text in spellings {
        assert_eq!(quota(text), expected, "{text:?}");
    }
}

#[test]
fn each_algorithm_has_a_text_form_that_round_trips() {
    for (built, text) in [
        (Rate::per_second(10).into(), "10/s"),
        (Rate::per_second(10).burst(20), "10/s burst=20"),
        (Rate::per_minute(10).queue(5), "10/min queue=5"),
        (Rate::per_second(5).burst_then_queue(9, 4), "5/s burst=9 queue=4"),
        (Rate::per_second(2).pay_later(), "2/s pay-later"),
        (Rate::per_second(100).warm_up(secs(4)), "100/s warm-up=4s"),
        (Rate::per_minute(100).fixed_window(), "100/min fixed"),
        (Rate::per_day(1000).calendar_window(), "1000/day calendar"),
        (Rate::per_day(9).calendar_window_at(secs(66_600)), "9/day calendar offset=1110min"),
        (Rate::per_minute(100).sliding_window(), "100/min sliding"),
        (Quota::per_month(1000), "1000/month"),
        (Quota::per_month_from(9, 31, secs(57_600)).unwrap(), "9/month day=31 offset=16h"),
        (Rate::per_hour(0).into(), "0/h"),
        (Rate::new(5, ms(1_500)).into(), "5/1500ms"),
        (Rate::new(Quota::MAX_COUNT, Quota::MAX_PERIOD).into(), "999999999999999/100day"),
    ] {
        assert_eq!(built.to_string(), text);
        assert_eq!(quota(text), built);
    }
}

#[test]
fn the_usual_spellings_of_a_period_are_equal() {
    let spellings = ["100/min", "100/m", "100 per minute", " 100 / Minute ", "100/60s", "100/1m"];
    assert_all_mean(&spellings, Rate::per_minute(100));
    assert_all_mean(&["100 PER 60 seconds", "100/60000ms"], Rate::per_minute(100));
    assert_all_mean(&["100 requests per minute", "100 Req/min"], Rate::per_minute(100));
    assert_all_mean(&["1/1000\u{b5}s", "1/1000\u{3bc}s"], Rate::new(1, ms(1)));
    assert_all_mean(&["3/1.5h", "3/90 min"], Rate::new(3, secs(5_400)));
}

#[test]
fn counts_may_be_grouped_or_fractions() {
    assert_all_mean(&["1,000/h", "1_000/hour", "1000.0/h"], Rate::per_hour(1_000));
    assert_all_mean(&["0.5/s", ".5/s", "0.500/s"], Rate::new(1, secs(2)));
    assert_all_mean(&["5/250ms"], Rate::new(5, ms(250)));
    assert_eq!(quota("2.5/s").rate(), Rate::new(5, secs(2)));
}

#[test]
fn counts_and_periods_may_be_written_as_on_a_price_list() {
    assert_all_mean(&["100/week", "100 per 1 Week", "100/7day"], Rate::new(100, secs(604_800)));
    assert_all_mean(
        &["10k/day", "10K requests per day", "0.01M/d", "10k rpd"],
        Rate::per_day(10_000),
    );
    assert_all_mean(
        &["2M/month", "2M per 1 month", "2,000k/mo calendar"],
        Quota::per_month(2_000_000),
    );
    assert_all_mean(&["100 rpm", "100RPM"], Rate::per_minute(100));
    assert_all_mean(&["100rps burst=1.5k"], Rate::per_second(100).burst(1_500));
    assert_all_mean(&["1/1h30m", "1/1h29min60s"], Rate::new(1, secs(5_400)));
    assert_eq!(quota("5/month day = 17"), Quota::per_month_from(5, 17, secs(0)).unwrap());
}

#[test]
fn a_limit_may_be_copied_from_a_providers_page() {
    assert_all_mean(
        &["40k TPM", "40ktpm", "40,000 qpm", "40K tokens/min"],
        Rate::per_minute(40_000),
    );
    assert_all_mean(&["500 tps", "500 QPS", "500 queries each second"], Rate::per_second(500));
    assert_all_mean(&["100,000 tokens/min", "0.1M Tokens / min"], Rate::per_minute(100_000));
    assert_all_mean(&["100 calls per hour", "100 an hour", "100 tph"], Rate::per_hour(100));
    assert_all_mean(&["10 requests every 5 seconds", "10 every 5s"], Rate::new(10, secs(5)));
    assert_all_mean(&["5 a minute", "5 times a minute", "5 Messages/m"], Rate::per_minute(5));
    assert_all_mean(
        &["2M TPD sliding", "2M a day sliding"],
        Rate::per_day(2_000_000).sliding_window(),
    );
    assert_all_mean(&["1 call a month"], Quota::per_month(1));
}

#[test]
fn any_four_words_are_an_error_or_a_quota_that_prints_and_parses_back() {
    let words = [
        "", "5", "40k", "1,000", "1,00", "0.5", "M", "MB", "r", "tokens", "TPM", "a", "every", "/",
        "min", "month", "burst=2", "nginx", ";", "\u{b5}s",
    ];
    let pairs: Vec<_> = words.iter().flat_map(|a| words.map(|b| format!("{a} {b}"))).collect();
    for text in pairs.iter().flat_map(|a| pairs.iter().map(move |b| format!("{a} {b}"))) {
        match text.parse::<Quota>() {
            Ok(read) => {
                assert_eq!(quota(&read.to_string()), read, "{text:?}");
                assert!(!text.contains("MB") && !text.contains("1,00 "), "{text:?}");
            }
            Err(error) => assert!(error.to_string().contains(&format!("{text:?}")), "{error}"),
        }
    }
}

#[test]
fn a_calendar_week_opens_on_monday() {
    // The clock starts on a Wednesday.
    for (text, hours_left) in [
        ("1/week calendar", 5 * 24),
        ("1/week calendar offset=6day16h", 5 * 24 - 8),
        ("1/7day calendar", 24),
        ("1/week", 7 * 24),
    ] {
        let bench = Bench::new(text);
        assert_eq!(quota(&quota(text).to_string()), quota(text));
        bench.take(1).unwrap();
        assert_eq!(
            bench.take(1).unwrap_err().retry_after(),
            Some(secs(hours_left * 3_600)),
            "{text}"
        );
    }
}

#[test]
fn settings_may_come_in_any_order_case_and_spacing() {
    let both = Rate::per_second(5).burst_then_queue(9, 4);
    assert_all_mean(&["5/s queue=4 burst=9", "5/s  Burst = 9\tQUEUE=4"], both);
    assert_all_mean(&["2/s pay_later", "2/s PayLater"], Rate::per_second(2).pay_later());
    assert_all_mean(&["9/s warmup=4 s"], Rate::per_second(9).warm_up(secs(4)));
}

#[test]
fn what_an_editor_or_a_shell_leaves_around_a_quota_is_ignored() {
    let saved = ["\u{feff}100/min\r\n", "100/min\n\n", "100\u{a0}/\u{a0}min"];
    assert_all_mean(&saved, Rate::per_minute(100));
    assert_all_mean(&["\"100/min\"\n", "'100 per minute'"], Rate::per_minute(100));
}

#[test]
fn after_the_word_nginx_the_settings_mean_what_they_mean_there() {
    for (theirs, ours) in [
        ("nginx 6r/m", "6/min queue=0"),
        ("nginx 10r/m burst=5", "10/min queue=5"),
        ("nginx burst=5 10r/m", "10/min queue=5"),
        ("nginx 10r/m burst=5 nodelay", "10/min burst=6 queue=0"),
        ("nginx 5r/s burst=12 delay=8", "5/s burst=9 queue=4"),
        ("nginx 5r/s burst=2 delay=8", "5/s burst=3 queue=0"),
        ("NGINX nodelay burst=1 rate=5r/s ;", "5/s burst=2 queue=0"),
    ] {
        assert_eq!(quota(theirs).to_string(), ours);
    }
}

#[test]
fn a_line_copied_from_nginx_admits_six_at_once_and_then_one_every_six_seconds() {
    let bench = Bench::new("nginx rate=10r/m burst=5 nodelay;");
    assert_eq!(bench.passes(10), 6);
    for _ in 0..3 {
        bench.clock.advance(ms(5_999));
        assert_eq!(bench.passes(10), 0);
        bench.clock.advance(ms(1));
        assert_eq!(bench.passes(10), 1);
    }
}

#[test]
fn an_error_quotes_the_part_at_fault_and_says_what_is_accepted() {
    for (text, at_fault, accepted) in [
        ("", "it is empty", "100/min"),
        ("100", "\"100\"", "100/min"),
        ("-1/s", "\"-1\"", "from 0 up"),
        ("1,5/s", "\"1,5\"", "0.5"),
        ("1,00 tokens/min", "comma in the count \"1,00\" may mean thousands or a", "1,000"),
        ("1,00,000 TPM", "comma in the count \"1,00,000\"", "1,000"),
        ("5 every 1,5 s", "comma in the period \"1,5\"", "0.5"),
        ("40.000 TPM", "\"40.000\"", "write 40000 or 40.0000"),
        ("2m tokens a day", "\"2m\"", "10k or 2M"),
        ("25 MB/min", "unit \"MB\"", "25M for 25 million bytes"),
        ("25kB per second", "unit \"kB\"", "plain number"),
        ("10k rows a second", "unit \"rows\"", "plain number"),
        ("1 million tokens per day", "unit \"million\"", "plain number"),
        ("5 recalls/day", "unit \"recalls\"", "plain number"),
        ("100 calls", "\"100 calls\" has no period", "100/min"),
        ("10 every 5 secnds", "period \"5 secnds\"", "as in 30s"),
        ("5 a year", "\"year\"", "week or month"),
        ("500 RPM, 40k TPM", "\"500 RPM\" and \"40k TPM\" are two", "a rule"),
        ("5 a minute and 100 an hour", "\"5/minute\" and \"100/hour\" are two", "a rule"),
        ("0,500/s", "\"0,500\"", "0.5"),
        ("1.000/h", "\"1.000\"", "write 1000 or 1.0000"),
        ("1 000/h", "\"1 000\"", "1,000"),
        ("2m/day", "\"2m\"", "10k or 2M"),
        ("k/day", "\"k\"", "10k or 2M"),
        ("99999999999999M/s", "\"99999999999999M\"", "0 to 999999999999999"),
        ("1/30m1h", "\"30m1h\"", "1h30m"),
        ("1/1h30", "\"1h30\"", "1h30m"),
        ("1/15week", "\"15week\"", "100 days"),
        ("1/week calendar offset=7day", "offset \"7day\"", "shorter than the period"),
        ("10/3month", "\"3month\"", "use \"month\", or up to 100 days"),
        ("0.5/month", "\"0.5\"", "whole number"),
        ("10/month day=0", "\"day=0\"", "1 to 31"),
        ("10/month day=32", "\"day=32\"", "1 to 31"),
        ("10/month day=last", "\"day=last\"", "1 to 31"),
        ("10/month offset=28day", "offset \"28day\"", "shorter than 28 days"),
        ("10/month sliding", "\"sliding\" does not go with a month", "day=N and offset=TIME"),
        ("10/month burst=5", "\"burst=5\" does not go with a month", "30day"),
        ("10/30day day=5", "\"day=5\"", "1000/month"),
        ("10/second; 100/minute", "\"10/second\" and \"100/minute\" are two quotas", "a rule"),
        ("100 per hour, 10 per second", "\"100/hour\" and \"10/second\" are two", "a rule"),
        ("1,000/h,10rps", "\"1,000/h\" and \"10rps\" are two", "a rule"),
        ("5/s burst=9 and 1k/month", "\"5/s\" and \"1k/month\" are two", "a rule"),
        ("\"5/s", "\"\\\"5\"", "from 0 up"),
        ("/s", "count \"\"", "from 0 up"),
        ("10/year", "\"year\"", "ms, s, min, h, day, week or month"),
        ("10/60", "\"60\"", "as in 30s"),
        ("10/0s", "\"0s\"", "1ns to 100 days"),
        ("10/101day", "\"101day\"", "100 days"),
        ("10/0.5ns", "\"0.5ns\"", "whole nanoseconds"),
        ("1000000000000000/s", "\"1000000000000000\"", "0 to 999999999999999"),
        ("99999999999999999999/s", "\"99999999999999999999\"", "0 to 999999999999999"),
        ("10/s burst=5 sliding", "\"sliding\" does not go with \"burst=5\"", "burst with queue"),
        ("10/s burst=0", "\"burst=0\"", "1 or more"),
        ("10/s burst=1.5", "\"1.5\"", "whole number"),
        ("10/s burst=1 burst=2", "\"burst=2\"", "once"),
        ("10/s queue=1000000000000000", "queue \"1000000000000000\"", "0 to 999999999999999"),
        ("10/s brust=5", "\"brust=5\"", "burst=N"),
        ("10/s warm-up=0s", "warm-up \"0s\"", "1ns to 100 days"),
        ("10/s fixed offset=1ms", "\"offset=1ms\"", "calendar"),
        ("10/h calendar offset=1h", "offset \"1h\"", "shorter than the period"),
        ("10r/s burst=5", "\"10r/s\"", "start with the word \"nginx\""),
        ("10 r/s", "\"10r/s\"", "start with the word \"nginx\""),
        ("1/day calendar offset=+8h", "\"offset=+8h\"", "offset=16h for midnight in UTC+8"),
        ("nginx burst=5", "no rate", "10r/s"),
        ("nginx 10/s", "\"10/s\"", "10r/s"),
        ("nginx 10r/h", "\"10r/h\"", "10r/m"),
        ("nginx 1r/s 2r/s", "\"2r/s\"", "burst=N"),
        ("nginx 1r/s rate=2r/s", "\"rate=2r/s\"", "burst=N"),
        ("nginx 1r/s nodelay delay=2", "\"delay=2\"", "nodelay or delay=N"),
        ("nginx 1r/s delay=2 nodelay", "\"nodelay\"", "nodelay or delay=N"),
    ] {
        let error = text.parse::<Quota>().expect_err(text);
        assert_eq!(error.kind(), ErrorKind::InvalidQuota);
        let message = error.to_string();
        let reason = message.strip_prefix(&format!("invalid quota {text:?}: ")).expect(&message);
        assert!(reason.contains(at_fault) && reason.contains(accepted), "{message}");
    }
}

#[cfg(feature = "serde")]
#[test]
fn in_a_configuration_file_a_quota_is_its_text() {
    let read = serde_json::from_str::<Vec<Quota>>;
    let quotas = read(r#"["5 per minute", "nginx 6r\/m"]"#).unwrap();
    assert_eq!(serde_json::to_string(&quotas).unwrap(), r#"["5/min","6/min queue=0"]"#);
    for (wrong, reason) in [(r#"["5/mnth"]"#, "unknown period \"mnth\""), ("[5]", "\"100/min\"")] {
        let message = read(wrong).unwrap_err().to_string();
        assert!(message.contains(reason), "{message}");
    }
}

#[cfg(feature = "serde")]
#[test]
fn a_budget_is_serialized_in_whole_seconds_rounded_up() {
    use crate::support::at_once;
    use tower_weir::{LocalBackend, ManualClock, RateLimiter};

    let after_three = |rate| {
        let backend = LocalBackend::builder().clock(ManualClock::new()).build();
        let limiter = RateLimiter::builder("api", rate).backend(backend).build();
        let _ = at_once(limiter.try_acquire_many("k", 3));
        serde_json::to_string(&at_once(limiter.peek("k")).unwrap()).unwrap()
    };
    for (rate, json) in [
        (
            Rate::per_minute(100),
            r#"{"quota":"100/min","remaining":97,"retry_after":0,"reset_after":2}"#,
        ),
        (Rate::per_second(3), r#"{"quota":"3/s","remaining":0,"retry_after":1,"reset_after":1}"#),
        (
            Rate::per_second(0),
            r#"{"quota":"0/s","remaining":0,"retry_after":null,"reset_after":0}"#,
        ),
    ] {
        assert_eq!(after_three(rate), json);
    }
}
