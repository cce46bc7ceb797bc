//! Rate limits, in four parts. Each imports only those below it.
//!
//! | part | job |
//! |---|---|
//! | `handle` | the public calls |
//! | `deciding` | a request's claims, all or nothing |
//! | `waiting` | a line for each key |
//! | `counting` | this process's table, or a remote backend |
//!
//! | word | meaning |
//! |---|---|
//! | demand | what a request asks of one limiter: a key, a cost, perhaps a quota |
//! | claim | a demand, with the answer that it has had |
//! | line | one key's waiters in this process |
//! | place | one request's standing in a line. Dropping it leaves the line. |
//! | turn | a time for which tokens are booked. It goes to whoever is first then. |
//! | forecast | a copy of the count on which the waiters are booked in thought |
//! | receipt | what it takes to refund a charge |
//! | backlog | what a remote backend has still to be told of one key |
//! | stock | the tokens that a node has fetched ahead for one key. A *lot* is what one fetch brought. |
//! | overrun | debt from an increase, which is nobody's turn |
//! | excess | what a key has used beyond a quota that has become smaller |

mod counting;
mod deciding;
mod handle;
mod waiting;

pub(crate) use deciding::{Adjustment, Claim, Demand, Next, PendingRequest, Stage, decide};
pub use handle::{Cancellation, Charge, RateLimiter, RateLimiterBuilder, Reservation};
