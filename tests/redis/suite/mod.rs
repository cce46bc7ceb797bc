//! One suite that every backend has to pass, wherever it counts.

mod blocks;
mod months;
mod rates;
mod rules;
mod settling;
mod slots;

use std::pin::Pin;

use tower_weir::{
    LocalBackend, ManualClock,
    backend::{ConcurrencyBackend, RateBackend},
    redis::RedisBackend,
};

use crate::redis_server::{RedisCluster, RedisServer};

pub trait Backend: RateBackend + ConcurrencyBackend + Clone {}

impl<B: RateBackend + ConcurrencyBackend + Clone> Backend for B {}

/// Each test gets a backend and a clock of its own.
async fn run<B: Backend>(make: impl Fn(&str, ManualClock) -> B) {
    macro_rules! run_each {
        ($($test:path),+ $(,)?) => {$(
            println!("{}", stringify!($test));
            let clock = ManualClock::new();
            let test: Pin<Box<dyn Future<Output = ()>>> = Box::pin($test(make(stringify!($test), clock.clone()), clock));
            test.await;
        )+};
    }
    run_each!(
        rates::every_algorithm_admits_what_it_says_remains,
        rates::no_fraction_of_a_token_is_lost,
        rates::extreme_rates_hold,
        rates::a_cost_that_never_fits_and_a_closed_door_charge_nothing,
        rates::waiters_go_in_turn_and_the_last_one_is_refunded,
        rates::a_reservation_takes_no_place_among_the_waiters,
        rates::many_callers_at_once_get_exactly_the_quota,
        rates::quotas_are_set_read_and_cleared,
        rates::a_reset_key_starts_afresh,
        rates::a_refusal_by_one_limiter_costs_nothing_under_another,
        rates::limiters_and_unusual_keys_never_mix,
        rates::a_changed_algorithm_starts_afresh,
        rates::a_count_outlives_requests_under_other_algorithms,
        rates::a_sliding_refund_reaches_past_4096_grants,
        rates::a_clock_that_jumps_gains_one_burst_at_most,
        rules::only_the_slowest_is_booked_and_the_others_are_charged_at_its_turn,
        months::every_month_ends_when_a_calendar_library_says,
        months::a_turn_in_the_next_month_can_be_booked_and_cancelled,
        months::a_changed_plan_or_billing_day_keeps_what_was_used,
        blocks::a_block_refuses_until_it_ends_and_charges_nothing,
        blocks::a_reset_leaves_a_block_and_unblock_leaves_the_count,
        blocks::a_block_under_one_limiter_costs_nothing_under_another,
        blocks::a_reservation_is_booked_past_a_block_and_never_put_off,
        blocks::sleepers_are_put_off_in_order_and_at_the_quotas_pace,
        blocks::a_lockout_doubles_up_to_the_longest_and_is_then_forgotten,
        blocks::a_lockout_reports_the_longer_wait_and_lets_nobody_wait,
        settling::only_the_difference_moves,
        settling::a_lower_cost_never_leaves_less_than_before,
        settling::an_increase_is_charged_now_and_comes_back_first,
        settling::a_long_stream_is_settled_in_order_though_nobody_waits,
        slots::a_request_may_bring_its_limit_and_holders_are_counted,
        slots::thirty_tasks_share_ten_slots,
        slots::waiters_enter_in_the_order_they_came,
        slots::the_queue_is_bounded_and_a_wait_ends,
        slots::limits_change_while_permits_are_out,
    );
}

pub async fn run_on(url: &str) {
    run(|test, clock| RedisBackend::builder(url).prefix(test).clock(clock).build().unwrap()).await;
}

#[tokio::test]
async fn passes_in_this_process() {
    run(|_, clock| LocalBackend::builder().clock(clock).build()).await;
}

#[tokio::test]
async fn passes_on_one_redis() {
    let server = RedisServer::start();
    run_on(&server.url()).await;
}

#[tokio::test]
async fn passes_on_a_cluster() {
    let cluster = RedisCluster::start(false);
    run_on(&cluster.url()).await;
}
