//! What a new file does to the lines. Its thread has no runtime, so those who keep each line's time do
//! the work.

use std::sync::Arc;

use super::{line::Line, lines::Lines};
use crate::{
    algorithm::{AnsweredBy, Outcome},
    limiter::settings::{Regiven, regiven},
    quota::Quota,
};

impl Lines {
    /// The limiter's quota has changed, or those of these `plans` have.
    pub(in crate::limiter::rate) fn call_for_looks(self: &Arc<Self>, plans: &[Regiven<Quota>]) {
        self.change_each(|line| {
            for waiter in line.queue.waiters.values_mut().filter(|_| !plans.is_empty()) {
                waiter.given = regiven(waiter.given.as_deref().copied(), plans).map(Box::new);
            }
            line.looks_wanted += 1;
        });
    }

    /// A dry run delays nobody.
    pub(in crate::limiter::rate) fn let_all_go(self: &Arc<Self>) {
        let uncounted = Outcome { answered_by: AnsweredBy::Nobody, ..Outcome::PASSED };
        self.change_each(|line| {
            while let Some((&last, _)) = line.queue.waiters.last_key_value() {
                line.queue.send_off(last, uncounted);
            }
        });
    }

    fn change_each(self: &Arc<Self>, change: impl Fn(&mut Line)) {
        for key in self.keys() {
            self.with(key, None, |tended, _| {
                change(&mut tended.line);
                tended.wake();
            });
        }
    }
}
