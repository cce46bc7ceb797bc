//! What a response tells an adaptive limit.

use std::sync::Arc;

use http::{StatusCode, response::Parts};

use crate::{
    algorithm::adaptive::{Ending, Outcome},
    layer::grpc,
    refusal::Refusal,
};

type Classifier = dyn Fn(&Parts) -> Option<Ending> + Send + Sync;

#[derive(Default)]
pub(super) struct Judge(pub(super) Option<Arc<Classifier>>);

impl Judge {
    pub(super) fn outcome(&self, response: &Parts) -> Outcome {
        if let Some(ending) = self.0.as_ref().and_then(|classify| classify(response)) {
            return Outcome::Known(ending);
        }
        // One client can bring those about.
        if response.extensions.get::<Refusal>().is_some() {
            return Outcome::Known(Ending::Ignored);
        }
        match (response.status, grpc::status(&response.headers)) {
            (StatusCode::SERVICE_UNAVAILABLE | StatusCode::GATEWAY_TIMEOUT, _) => {
                Outcome::Unavailable
            }
            (_, Some(code)) if grpc::means_overload(code) => Outcome::Unavailable,
            (status, None | Some(0)) if status.as_u16() < 400 => Outcome::Known(Ending::Success),
            _ => Outcome::Known(Ending::Ignored),
        }
    }
}
