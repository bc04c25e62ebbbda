//! The S3 client's transport, on the HTTP and TLS crates that the Kubernetes client brings anyway.

use std::sync::Arc;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_timeout::TimeoutConnector;
use hyper_util::client::legacy::{Client, connect};
use hyper_util::rt::TokioExecutor;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse, HttpResponseBody,
    HttpService,
};
use object_store::{ClientConfigKey, ClientOptions};
use slotwise_tls::rustls::pki_types::CertificateDer;
use slotwise_tls::rustls::pki_types::pem::PemObject;
use slotwise_tls::rustls::{ClientConfig, RootCertStore};

use crate::{Outcome, Reason};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Connector(ClientConfig);

impl Connector {
    /// The image has no certificates of its own, so the public authorities are built in.
    pub fn new(private_authorities: Option<&[u8]>) -> Outcome<Connector> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().cloned());
        if let Some(pem) = private_authorities {
            let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
            if !matches!(roots.add_parsable_certificates(certificates.unwrap_or_default()), (1.., 0)) {
                return Err(Reason::InvalidStorage.because("ca.crt must hold certificates in PEM"));
            }
        }
        let config = ClientConfig::builder_with_provider(Arc::new(slotwise_tls::provider()));
        let config = config.with_safe_default_protocol_versions().expect("ring has them");
        Ok(Connector(config.with_root_certificates(roots).with_no_client_auth()))
    }
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let https = HttpsConnectorBuilder::new().with_tls_config(self.0.clone());
        let allows_plain = options.get_config_value(&ClientConfigKey::AllowHttp).is_some_and(|allows| allows == "true");
        let https = if allows_plain { https.https_or_http() } else { https.https_only() };
        let mut connector = TimeoutConnector::new(https.enable_http1().build());
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        connector.set_read_timeout(Some(SILENCE_TIMEOUT));
        connector.set_write_timeout(Some(SILENCE_TIMEOUT));
        connector.set_reset_reader_on_write(true);
        Ok(HttpClient::new(Service(Client::builder(TokioExecutor::new()).build(connector))))
    }
}

#[derive(Debug)]
struct Service(Client<TimeoutConnector<HttpsConnector<connect::HttpConnector>>, HttpRequestBody>);

#[async_trait::async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let response = self.0.request(request).await.map_err(|error| {
            // After the first kind any request is sent again, and after the second only one that can be repeated.
            HttpError::new(if error.is_connect() { HttpErrorKind::Connect } else { HttpErrorKind::Interrupted }, error)
        })?;
        let interrupted = |error: hyper::Error| HttpError::new(HttpErrorKind::Interrupted, error);
        Ok(response.map(|body| HttpResponseBody::new(body.map_err(interrupted))))
    }
}
