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
    /// passes uncounted, so the layer can go on a whole router. Outside a router the request gets
    /// a 500 that names the fix.
    ///
    /// The routes of a `nest_service` or a fallback are hidden from a layer outside it. They pass
    /// uncounted too, and the layer logs a warning.
    pub fn path_param(&mut self, name: &str) -> Option<Key> {
        let params = self.path_params()?;
        let value = params.iter().filter(|(found, _)| *found == name).last();
        if value.is_none() {
            self.lacks_path_param = true;
            self.lacks_route |= self.extensions.get::<MatchedPath>().is_none();
        }
        non_empty(value?.1.as_bytes())
    }

    /// The route that matched, such as `/users/{id}`. It is missing where none did, and for a
    /// `nest_service` further in; if that leaves a request without a key, the layer logs a warning.
    /// Outside a router the request gets a 500 that names the fix.
    pub fn route(&mut self) -> Option<Key> {
        let route = self.extensions.get::<MatchedPath>().map(|path| path.as_str().into());
        if route.is_none() {
            // Only to notice a layer outside the router: no parameter was asked for.
            let lacked_one = self.lacks_path_param;
            self.lacks_route |= self.path_params().is_some();
            self.lacks_path_param = lacked_one;
        }
        route
    }

    fn path_params(&mut self) -> Option<RawPathParams> {
        match RawPathParams::from_request_parts(&mut self.parts, &()).now_or_never()? {
            Ok(params) => return Some(params),
            // The router leaves no trace on a target that is not a path, as in `OPTIONS *`.
            Err(RawPathParamsRejection::MissingPathParams(_))
                if !self.uri.path().starts_with('/') =>
            {
                self.lacks_path_param = true;
            }
            Err(RawPathParamsRejection::MissingPathParams(_)) => {
                self.mistake.set(Some(Mistake::OutsideRouter));
            }
            // Not UTF-8: a missing key, which must not get past the limit.
            Err(_) => {}
        }
        None
    }
}

#[inline]
pub(super) fn connect_info(extensions: &Extensions) -> Option<&SocketAddr> {
    let real = extensions.get::<ConnectInfo<SocketAddr>>().map(|info| &info.0);
    real.or_else(|| extensions.get::<MockConnectInfo<SocketAddr>>().map(|info| &info.0))
}
