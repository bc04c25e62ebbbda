//! Counts the requests to the API server.

use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::BoxFuture;
use tower::Service;
use warp::http::{Request, Response};

use super::{Family, OPERATOR};

const REQUESTS: Family =
    Family::counter("slotwise_operator_api_requests_total", "Requests to the API server, by their answer's code.");

/// A layer of the Kubernetes client.
pub struct CountRequests<S>(pub S);

impl<S, Sent, Received> Service<Request<Sent>> for CountRequests<S>
where
    S: Service<Request<Sent>, Response = Response<Received>, Future: Send + 'static>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: Request<Sent>) -> Self::Future {
        let (verb, resource) = classify(&request);
        let count = move |outcome: &Result<S::Response, S::Error>| {
            let status = outcome.as_ref().ok().map(Response::status);
            let code = status.as_ref().map_or("error", |status| status.as_str());
            OPERATOR.add(&REQUESTS, &[("verb", verb), ("resource", &resource), ("code", code)], 1.0);
        };
        self.0.call(request).inspect(count).boxed()
    }
}

/// The verb and the resource, as RBAC names them. No object's name gets into them.
fn classify<Body>(request: &Request<Body>) -> (&'static str, String) {
    let path: Vec<&str> = request.uri().path().split('/').skip_while(|part| !["api", "apis"].contains(part)).collect();
    let (["api", _, rest @ ..] | ["apis", _, _, rest @ ..] | rest) = path.as_slice();
    let rest = if rest.len() > 2 && rest[0] == "namespaces" { &rest[2..] } else { rest };
    let verb = match request.method().as_str() {
        "GET" if request.uri().query().is_some_and(|query| query.split('&').any(|it| it == "watch=true")) => "watch",
        "GET" if rest.len() == 1 => "list",
        "GET" => "get",
        "POST" => "create",
        "PUT" => "update",
        "PATCH" => "patch",
        "DELETE" => "delete",
        _ => "other",
    };
    let resource = match rest {
        [resource, _, subresource, ..] => format!("{resource}/{subresource}"),
        [resource, ..] => (*resource).to_owned(),
        [] => "other".to_owned(),
    };
    (verb, resource)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_are_named_as_in_rbac() {
        for (method, uri, verb, resource) in [
            ("GET", "/api/v1/nodes?&watch=true&resourceVersion=7", "watch", "nodes"),
            ("GET", "/api/v1/namespaces/api/pods?", "list", "pods"),
            ("GET", "https://host/prefix/apis/apps/v1/namespaces/a/statefulsets/demo-0", "get", "statefulsets"),
            ("PATCH", "/apis/slotwise.dev/v1/namespaces/a/redisclusters/demo/status", "patch", "redisclusters/status"),
            ("GET", "/version", "get", "other"),
        ] {
            let request = Request::builder().method(method).uri(uri).body(()).unwrap();
            assert_eq!(classify(&request), (verb, resource.to_owned()));
        }
    }
}
