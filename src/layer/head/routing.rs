//! Keys that come from axum's router.

use std::net::SocketAddr;

use axum::extract::{
    ConnectInfo, FromRequestParts, MatchedPath, RawPathParams, connect_info::MockConnectInfo,
    rejection::RawPathParamsRejection,
};
use http::Extensions;

use futures_util::FutureExt;

use super::{Head, Mistake, non_empty};
use crate::key::Key;

impl Head {
    /// A path parameter, decoded.
    ///
    /// A route without this parameter, or a URL that matches no route, is outside the rule and
    /// passes uncounted, so the layer can go on a whole router. But if the key could have come from
    /// elsewhere, as with `.or_else(|| req.header(..))`, it is [missing](crate::MissingKey). To tell
    /// which, the layer calls the key closure up to twice more, with made-up values. Outside a router
    /// the request gets a 500 that names the fix.
    ///
    /// The routes of a `nest_service` or a fallback are hidden from a layer outside it. They count
    /// as routes without the parameter, and the layer logs a warning.
    pub fn path_param(&mut self, name: &str) -> Option<Key> {
        let Some(params) = self.path_params() else {
            return if self.is_for_a_path() { None } else { self.miss_param() };
        };
        let Some((_, value)) = params.iter().filter(|(found, _)| *found == name).last() else {
            self.lacks_route |= self.parts.extensions.get::<MatchedPath>().is_none();
            return self.miss_param();
        };
        if self.has_stand_ins() {
            return self.stand_in();
        }
        non_empty(value.as_bytes())
    }

    /// The route that matched, such as `/users/{id}`. It is missing where none did, and for a
    /// `nest_service` further in; if that leaves a request without a key, the layer logs a warning.
    /// Outside a router the request gets a 500 that names the fix.
    pub fn route(&mut self) -> Option<Key> {
        if let Some(route) = self.parts.extensions.get::<MatchedPath>() {
            return Some(route.as_str().into());
        }
        // Asking for the parameters also notices a layer outside the router.
        self.lacks_route |= self.path_params().is_some();
        self.stand_in()
    }

    fn path_params(&mut self) -> Option<RawPathParams> {
        match RawPathParams::from_request_parts(&mut self.parts, &()).now_or_never()? {
            Ok(params) => return Some(params),
            Err(RawPathParamsRejection::MissingPathParams(_)) if !self.is_for_a_path() => {}
            Err(RawPathParamsRejection::MissingPathParams(_)) => {
                self.mistake.set(Some(Mistake::OutsideRouter));
            }
            // Not UTF-8: a missing key, which must not get past the limit.
            Err(_) => {}
        }
        None
    }

    /// The router leaves no trace on any other target, as in `OPTIONS *`.
    fn is_for_a_path(&self) -> bool {
        self.parts.uri.path().starts_with('/')
    }
}

#[inline]
pub(super) fn connect_info(extensions: &Extensions) -> Option<&SocketAddr> {
    let real = extensions.get::<ConnectInfo<SocketAddr>>().map(|info| &info.0);
    real.or_else(|| extensions.get::<MockConnectInfo<SocketAddr>>().map(|info| &info.0))
}
